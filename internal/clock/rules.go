package clock

import (
	"time"

	"xdpntp/internal/protocol/ntp"
)

const (
	// tolerance is the most that steps may add up to with no suspicion, and how closely a witness must agree.
	tolerance = 10 * time.Millisecond

	// A time daemon overshoots, or creeps, while a step works through its filter. It has settled
	// after so many measurements in a row whose corrections add up to no more than calmCorrection.
	settlingMeasurements = 8
	calmCorrection       = 5 * time.Millisecond
	// A daemon that only hints at its measurements gives a hint for each of its servers.
	// It has settled after so many, over which its time kept to the oscillator but for steadyWithin.
	settlingHints = 32
	steadyWithin  = time.Millisecond
	// watchedFor is how long a witness must agree before it is no longer needed: two polls of 1024 s.
	watchedFor = 2048 * time.Second
)

// evidence is what bears on a suspicion, at a synchronised reading. No rule looks at a timer alone.
type evidence struct {
	*memory
	witness *witness
	trust   *Trust
}

// endsSuspicion reports whether the source's time can be believed again.
func (e *evidence) endsSuspicion() bool {
	if e.operatorTrusts() {
		return true
	}
	if e.smoothedOver() || e.stillContradicted() {
		return false
	}
	return e.undone() || e.settled() || e.startedAfresh() || e.longConfirmed() || e.kernelVouches() || e.hasOnlyItsOwnClock()
}

// operatorTrusts means that the operator has spoken since the latest step.
func (e *evidence) operatorTrusts() bool {
	if e.trust == nil || e.trust.Raw < e.Suspicion.Since {
		return false
	}
	return (e.Last.At.TAIMinusMono() - e.trust.TAIMinusMono).Abs() <= time.Duration(ntp.StepToleranceNs)
}

// smoothedOver means that chronyd has mended its own time, and goes on serving the wrong one.
func (e *evidence) smoothedOver() bool {
	return e.Last.Basis != byDefinition && (e.Last.Smoothing-e.Suspicion.Smoothing).Abs() > calmCorrection
}

// stillContradicted means that the witness has yet to take back its word. One that has
// fallen silent counts only until the source has moved far enough to agree with it.
func (e *evidence) stillContradicted() bool {
	w := e.witness
	if e.Last.Basis == byKernel || e.hasOnlyItsOwnClock() {
		return false
	}
	return w.contradicts && (!w.silent || !w.mayAgree(&e.Last))
}

// undone means that the clock was stepped back before the source measured.
func (e *evidence) undone() bool {
	return !e.Suspicion.Disturbed && e.Unmended.plus(e.Suspicion.Displaced).worst().Abs() <= tolerance
}

// settled means that the source has measured often since the step, and has stopped correcting itself.
func (e *evidence) settled() bool { return e.Suspicion.Calm >= e.Last.Basis.settlesAfter() }

func (b basis) settlesAfter() uint16 {
	if b == byHiddenMeasurement {
		return settlingHints
	}
	return settlingMeasurements
}

// startedAfresh means that all of the source's measurements are from after the step.
func (e *evidence) startedAfresh() bool { return e.Suspicion.Noticed && e.Last.Basis != byDefinition }

// longConfirmed means that the witness has kept agreeing, past any overshoot.
func (e *evidence) longConfirmed() bool {
	return e.witness.confirms && e.witness.answered.Raw-e.witness.confirmedAt >= watchedFor
}

func (e *evidence) kernelVouches() bool { return e.Last.Basis == byKernel }

// hasOnlyItsOwnClock means that the source calls the system clock right, and reaches no server that could say otherwise.
func (e *evidence) hasOnlyItsOwnClock() bool {
	return e.Last.Basis == byDefinition && e.witness.sourceIsAlone
}
