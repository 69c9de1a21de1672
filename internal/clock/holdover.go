package clock

import (
	"cmp"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
)

// held is what there is to serve while the source is away or unsynchronised: its last reading if
// that was believed, or else a state that an earlier process published.
type held struct {
	reading    *reading
	kernelLeap ntp.Leap
	// slewEnded means that the reading has been told that its source is away.
	slewEnded bool
	inherited *ntp.Clock
	// ended is why there is nothing any more, or 0.
	ended Cause
}

// at returns the state for an instant, and SourceAway if that vouches for its time.
func (h *held) at(now sysclock.Instant, raw, holdover time.Duration) (ntp.Clock, Cause) {
	var state ntp.Clock
	switch {
	case h.reading != nil:
		if !h.slewEnded {
			h.reading.endSlew(now)
			h.slewEnded = true
		}
		h.reading.followTAIOffset(now)
		state = newState(h.reading, h.kernelLeap, holdover)
		state.RootDispersion += fixedPoint(h.reading.strayed(&state, now, raw))
	case h.inherited != nil:
		state = *h.inherited
		expireAt(&state, ntp.TAI(state.MeasuredTaiNs).Add(holdover))
	default:
		return Unsynchronised(now), cmp.Or(h.ended, NoSource)
	}
	switch state.Check(now.TAI, now.Mono) {
	case ntp.ClockExpired:
		return Unsynchronised(now), HoldoverOver
	case ntp.ClockStepped:
		return Unsynchronised(now), SteppedInHoldover
	}
	return state, SourceAway
}

// endSlew stops the predicted slew where the daemon was last heard: one that
// exits stops slewing. If it was only cut off from us it goes on, so what was
// left of the slew is uncertain.
func (r *reading) endSlew(now sysclock.Instant) {
	slewed := min(r.slewFor, now.Mono-r.at.Mono, r.next/2)
	r.rootDispersion += max(r.unslewed, seconds((r.slewFor-slewed).Seconds()*r.slewRate).Abs())
	r.slewFor = slewed
}

// strayed returns how far a state from the reading has left the oscillator behind, as it does when
// a chronyd that is killed leaves the kernel slewing.
func (r *reading) strayed(state *ntp.Clock, now sysclock.Instant, raw time.Duration) time.Duration {
	elapsed := (raw - r.raw).Seconds() / (1 + r.frequency)
	var leap time.Duration
	if uint64(now.TAI) >= state.LeapTaiNs {
		leap = time.Duration(state.LeapStepS) * time.Second
	}
	strayed := (state.Time(now.TAI).Sub(state.Time(r.at.TAI)) - leap - seconds(elapsed)).Abs()
	if r.knowsFrequency {
		return strayed
	}
	return max(strayed-seconds(elapsed*oscillatorError), 0)
}

// followTAIOffset moves the reading along with a new TAI offset, which steps
// TAI but not the system clock.
func (r *reading) followTAIOffset(now sysclock.Instant) {
	if now.SteppedSince(r.at) {
		r.at.TAI = r.at.TAI.Add(now.TAIOffset - r.at.TAIOffset)
		r.at.TAIOffset = now.TAIOffset
	}
}
