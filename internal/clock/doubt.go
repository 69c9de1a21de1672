package clock

import (
	"time"

	"xdpntp/internal/ntp"
	"xdpntp/internal/sysclock"
)

// doubt catches a step of the system clock behind the daemon's back. chronyd
// notices only large ones, and ntpd none: until its next measurements it
// vouches for a time that has moved with the clock.
type doubt struct {
	// before is the last reading that was believed, or nil.
	before    *reading
	reference ntp.Timestamp
	// updates counts the source's measurements since then, and agreeing those
	// since its time came back to where it was.
	updates, agreeing int
}

const (
	// A smaller jump can be the daemon's own correction.
	suspectJump = 10 * time.Millisecond
	// A daemon overshoots while bad measurements work through its filter.
	settlingUpdates = 4
	// The daemon is believed again, though it stands by the new time, after so
	// many measurements and so long.
	convincingUpdates = 8
	convincingTime    = time.Minute
)

// check reports whether a reading is in doubt. previous is the last one that
// the source gave, if that was believed.
func (d *doubt) check(previous, r *reading, holdover time.Duration) bool {
	// A source that has gone unsynchronised has noticed, and one that follows
	// the local clock is right by definition.
	if !r.synchronised() || r.referenceID == localID || r.referenceID == localPrimaryID || r.referenceID == kernelID {
		*d = doubt{}
		return false
	}
	if d.before == nil {
		if previous == nil || !misled(previous, r) {
			return false
		}
		*d = doubt{before: previous, reference: previous.reference}
	}
	if r.reference != d.reference {
		d.reference, d.updates, d.agreeing = r.reference, d.updates+1, d.agreeing+1
	}
	away, elapsed := jumped(d.before, r, 0), r.at.Mono-d.before.at.Mono
	if away {
		d.agreeing = 0
	}
	if !away && (d.updates == 0 || d.agreeing >= settlingUpdates) ||
		d.updates >= convincingUpdates && elapsed > convincingTime || elapsed > holdover {
		*d = doubt{}
	}
	return d.before != nil
}

// misled reports whether someone other than the source has stepped the clock
// between two readings.
func misled(a, b *reading) bool {
	moved, explained := jumped(a, b, 0), b.reference != a.reference && !jumped(a, b, b.lastCorrection)
	if moved {
		return !explained && wallStepped(a.at, b.at)
	}
	// A new correction that did not move the source's time has undone a step,
	// unless smoothing hides it. The time is right for now, but the source has
	// taken the step for an error of frequency.
	return b.source == a.source && b.lastCorrection != a.lastCorrection && !explained && !b.smears
}

// wallStepped leaves out a leap second of the kernel's and a new TAI offset.
func wallStepped(a, b sysclock.Instant) bool {
	return b.SteppedSince(a) && b.TAIOffset == a.TAIOffset
}

// jumped reports whether the source's time has not kept pace with the
// oscillator, which no step or slew touches, between two readings, apart from
// a correction of its own.
func jumped(a, b *reading, correction time.Duration) bool {
	const oscillatorError = 200e-6
	elapsed := b.raw - a.raw
	moved := b.at.Wall().Sub(a.at.Wall()) + b.offset - a.offset
	return (moved - elapsed - correction).Abs() > suspectJump+seconds(elapsed.Seconds()*oscillatorError)
}
