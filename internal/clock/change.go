package clock

import (
	"time"

	"xdpntp/internal/protocol/ntp"
)

const (
	// oscillatorError is how far the oscillator's rate may be from true.
	oscillatorError = 200e-6
	// Readings less than a moment apart leave no room for much to happen between them.
	moment = 5 * time.Second
	// readingNoise is how far apart the readings of two clocks may be, in one instant.
	readingNoise = 100 * time.Microsecond
)

// change is two readings in a row, however long apart.
type change struct{ before, after mark }

// measured reports whether the source has measured between them. chronyd also moves
// its reference time when it is told to adjust the clock, but then keeps its last correction.
func (c *change) measured() bool {
	sameCorrection := c.after.LastCorrection != 0 && c.after.LastCorrection == c.before.LastCorrection
	return c.after.Measurement != c.before.Measurement && !sameCorrection && c.after.Basis != byDefinition
}

func (c *change) watched() bool { return c.after.Raw-c.before.Raw <= moment }

// rightByDefinition means that no step can have made the source's time wrong.
func (c *change) rightByDefinition() bool {
	return c.before.Basis == byDefinition && c.after.Basis == byDefinition
}

// justSynchronised allows for the step with which a time daemon starts to follow its servers.
func (c *change) justSynchronised() bool {
	hadNoServer := c.before.Leap == ntp.LeapUnsynchronised || c.before.Basis == byDefinition
	return hadNoServer && c.watched()
}

func (c *change) ownCorrection() time.Duration {
	if !c.measured() {
		return 0
	}
	return c.after.LastCorrection
}

// leapSecond is the one that the source had announced, if it has stepped the clock for it.
func (c *change) leapSecond() time.Duration {
	const margin = 2 * time.Second
	then := c.before.At.Wall().Add(c.before.Offset - margin)
	midnight := time.Date(then.Year(), then.Month()+1, 1, 0, 0, 0, 0, time.UTC)
	reached := then.Add(c.after.Raw - c.before.Raw + 2*margin).After(midnight)
	// The kernel's own leap is no step, and moves the TAI offset.
	byKernel := c.after.At.TAIOffset != c.before.At.TAIOffset && !c.stepped()
	switch {
	case !reached || byKernel:
		return 0
	case c.before.Leap == ntp.LeapInsert:
		return -time.Second
	case c.before.Leap == ntp.LeapDelete:
		return time.Second
	}
	return 0
}

// step returns how far the system clock has been stepped, however long the wait.
// Its noise cancels in a sum over consecutive changes.
func (c *change) step() time.Duration {
	before, after := c.before.At, c.after.At
	step := after.TAIMinusMono() - before.TAIMinusMono()
	if after.SteppedSince(before) {
		step -= after.TAIOffset - before.TAIOffset
	}
	return step
}

func (c *change) stepped() bool { return c.step().Abs() > readingNoise }

// slewed returns how far the system clock has gained on the oscillator, beyond what a fault of that explains.
func (c *change) slewed() time.Duration {
	span := c.after.Raw - c.before.Raw
	gain, excused := c.after.At.Mono-c.before.At.Mono-span, seconds(span.Seconds()*oscillatorError)
	return gain - clamp(gain, -excused, excused)
}

func clamp(value, low, high time.Duration) time.Duration { return min(max(value, low), high) }

// jump returns how far steps of the system clock have taken the source's time along, and
// it has not accounted for. chronyd notices only large ones, and ntpd none.
func (c *change) jump() time.Duration {
	if !c.stepped() {
		return c.step() + c.hiddenStep()
	}
	jump := c.step() + c.slewed() + c.after.Offset - c.before.Offset - c.ownCorrection() - c.leapSecond()
	if whole := c.step() - c.leapSecond(); c.correctedUnwatched() && whole.Abs() > jump.Abs() {
		return whole
	}
	return jump
}

// hiddenStep finds a large correction that has not moved the source's time, and so undid
// a step that we missed. The source has taken that for an error of frequency.
func (c *change) hiddenStep() time.Duration {
	if c.ownCorrection().Abs() <= tolerance || !c.watched() {
		return 0
	}
	return c.after.movedSince(&c.before) - c.ownCorrection() - c.leapSecond()
}

// correctedUnwatched allows for chronyd telling only of its last correction, when it may have made several.
func (c *change) correctedUnwatched() bool {
	smoothed := (c.after.Smoothing - c.before.Smoothing).Abs() > calmCorrection
	steppedItself := (c.step() + c.after.Offset - c.before.Offset - c.ownCorrection()).Abs() <= calmCorrection
	return c.ownCorrection() != 0 && (smoothed || !c.watched() && !steppedItself)
}
