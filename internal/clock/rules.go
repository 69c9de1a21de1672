package clock

import (
	"slices"
	"time"

	"xdpntp/internal/protocol/ntp"
)

const (
	// tolerance is the largest step that raises no suspicion, and how closely a witness must agree.
	tolerance = 10 * time.Millisecond
	// oscillatorError is how far the oscillator's rate may be from true.
	oscillatorError = 200e-6
	// Readings less than a moment apart leave no room for much to happen between them.
	moment = 5 * time.Second

	// A time daemon overshoots while a step works through its filter. It has settled
	// after so many measurements, of which the last few corrected no more than calmCorrection.
	settlingMeasurements = 8
	calmMeasurements     = 4
	calmCorrection       = 5 * time.Millisecond
	// A daemon that only hints at its measurements gives a hint for each of its servers.
	// It has settled after so many, over which its time kept to the oscillator but for steadyWithin.
	settlingHints = 32
	steadyWithin  = time.Millisecond
	// watchedFor is how long a witness must agree before it is no longer needed: two polls of 1024 s.
	watchedFor = 2048 * time.Second
)

// rules say when suspicion begins and ends. They are a table so that the
// simulation can show each to be needed. None of them looks at a timer alone.
type rules struct {
	// exempt rules a step out as a cause for suspicion.
	exempt func(*change) bool
	// explanations give an amount by which the source's time may rightly have moved.
	explanations []func(*change) time.Duration
	// alarms give the jumps that those are to explain.
	alarms []func(*change) (jump time.Duration, found bool)
	// unwatched says that too much has happened at once for a step to be explained.
	unwatched func(*change) bool
	// expected says that the source has no measurement from before the step.
	expected func(*change) bool
	// proofs end a suspicion, unless the step is hidden or the time refuted.
	proofs                           []func(*evidence) bool
	trusted, hidden, refuted, lapsed func(*evidence) bool
	// agreements is how many of the witness's answers in a row confirm the time.
	agreements int
}

func allRules() rules {
	return rules{
		exempt: rightByDefinition, expected: justSynchronised, unwatched: correctedUnwatched,
		explanations: []func(*change) time.Duration{ownCorrection, leapSecond},
		alarms:       []func(*change) (time.Duration, bool){movedWithAStep, correctedAHiddenStep},
		proofs:       []func(*evidence) bool{undone, settled, startedAfresh, longConfirmed, kernelVouches},
		trusted:      operatorTrusts, hidden: smoothedOver, refuted: stillContradicted, lapsed: confirmationLapsed,
		agreements: 2, // a queue on the path can make one answer agree by chance
	}
}

// change is two readings in a row, however long apart.
type change struct{ before, after mark }

// measured reports whether the source has measured between them.
func (c *change) measured() bool {
	return c.after.Measurement != c.before.Measurement && c.after.Basis != byDefinition
}

// alarm returns the jump in the source's time that nothing explains, if there is one.
func (r *rules) alarm(c *change) (jump time.Duration, alarmed bool) {
	if c.before.At.Mono == 0 || r.exempt(c) {
		return 0, false
	}
	for _, alarm := range r.alarms {
		jump, found := alarm(c)
		if !found {
			continue
		}
		for _, explain := range r.explanations {
			jump -= explain(c)
		}
		if jump.Abs() > tolerance+c.before.Noise+c.after.Noise {
			return jump, true
		}
	}
	jump = c.step() - leapSecond(c)
	return jump, r.unwatched(c) && jump.Abs() > tolerance && c.step() != 0
}

// correctedUnwatched allows for chronyd telling only of its last correction, when it may have made several.
func correctedUnwatched(c *change) bool {
	smoothed := (c.after.Smoothing - c.before.Smoothing).Abs() > calmCorrection
	return c.after.LastCorrection != 0 && (smoothed || c.after.Raw-c.before.Raw > moment)
}

func rightByDefinition(c *change) bool {
	return c.before.Basis == byDefinition && c.after.Basis == byDefinition
}

// justSynchronised allows for the step with which a time daemon starts to follow its servers.
func justSynchronised(c *change) bool {
	hadNoServer := c.before.Leap == ntp.LeapUnsynchronised || c.before.Basis == byDefinition
	return hadNoServer && c.after.Raw-c.before.Raw < moment
}

func ownCorrection(c *change) time.Duration {
	if !c.measured() {
		return 0
	}
	return c.after.LastCorrection
}

// leapSecond is the one that the source had announced, if it has stepped the clock for it.
func leapSecond(c *change) time.Duration {
	const margin = 2 * time.Second
	then := c.before.At.Wall().Add(c.before.Offset - margin)
	midnight := time.Date(then.Year(), then.Month()+1, 1, 0, 0, 0, 0, time.UTC)
	reached := then.Add(c.after.Raw - c.before.Raw + 2*margin).After(midnight)
	// The kernel's own leap is no step, and moves the TAI offset.
	if !reached || c.after.At.TAIOffset != c.before.At.TAIOffset && c.step() == 0 {
		return 0
	}
	return map[ntp.Leap]time.Duration{ntp.LeapInsert: -time.Second, ntp.LeapDelete: time.Second}[c.before.Leap]
}

// step returns how far the system clock has been stepped. It is exact, however long the wait.
func (c *change) step() time.Duration {
	before, after := c.before.At, c.after.At
	if !after.SteppedSince(before) {
		return 0
	}
	step := after.TAIMinusMono() - before.TAIMinusMono() - (after.TAIOffset - before.TAIOffset)
	if step.Abs() <= time.Duration(ntp.StepToleranceNs) {
		return 0
	}
	return step
}

// movedWithAStep finds a step of the system clock that took the source's time along.
// chronyd notices only large ones, and ntpd none.
func movedWithAStep(c *change) (jump time.Duration, found bool) {
	step := c.step()
	return step + c.slewed() + c.after.Offset - c.before.Offset, step != 0
}

// slewed returns how far the system clock has gained on the oscillator, beyond what a fault of that explains.
func (c *change) slewed() time.Duration {
	span := c.after.Raw - c.before.Raw
	gain, excused := c.after.At.Mono-c.before.At.Mono-span, seconds(span.Seconds()*oscillatorError)
	return gain - min(max(gain, -excused), excused)
}

// correctedAHiddenStep finds a correction that may not have moved the source's time, and
// so undid a step that we missed. The source has taken that for an error of frequency.
func correctedAHiddenStep(c *change) (jump time.Duration, found bool) {
	found = ownCorrection(c).Abs() > tolerance
	if c.after.Raw-c.before.Raw > moment {
		return 0, found // the oscillator may have drifted as far
	}
	return c.after.movedSince(&c.before), found
}

// evidence is what bears on a suspicion, at a synchronised reading.
type evidence struct {
	suspicion *suspicion
	now       *mark
	witness   *witness
	trust     *Trust
}

func (r *rules) cleared(e *evidence) bool {
	return slices.ContainsFunc(r.proofs, func(proves func(*evidence) bool) bool { return proves(e) })
}

// undone means that the clock was stepped back before the source measured.
func undone(e *evidence) bool {
	return !e.suspicion.Disturbed && e.suspicion.Displaced.Abs() <= tolerance
}

// settled means that the source has measured often since the step, and has stopped correcting itself.
func settled(e *evidence) bool {
	s := e.suspicion
	if e.now.Basis == byHiddenMeasurement {
		return s.Calm >= settlingHints
	}
	return s.Measurements >= settlingMeasurements && s.Calm >= calmMeasurements
}

// startedAfresh means that all of the source's measurements are from after the step.
func startedAfresh(e *evidence) bool { return e.suspicion.Noticed }

// longConfirmed means that the witness has kept agreeing, past any overshoot.
func longConfirmed(e *evidence) bool {
	return e.witness.confirms && e.witness.answered.Raw-e.witness.confirmedAt >= watchedFor
}

func kernelVouches(e *evidence) bool { return e.now.Basis == byKernel }

// operatorTrusts means that the operator has spoken since the latest step.
func operatorTrusts(e *evidence) bool {
	if e.trust == nil || e.trust.Raw < e.suspicion.Since {
		return false
	}
	return (e.now.At.TAIMinusMono() - e.trust.TAIMinusMono).Abs() <= time.Duration(ntp.StepToleranceNs)
}

// smoothedOver means that chronyd has mended its own time, and goes on serving the wrong one.
func smoothedOver(e *evidence) bool {
	return (e.now.Smoothing - e.suspicion.Smoothing).Abs() > calmCorrection
}

// stillContradicted means that the witness has yet to take back its word. One that has
// fallen silent counts only until the source has moved far enough to agree with it.
func stillContradicted(e *evidence) bool {
	w := e.witness
	return e.now.Basis != byKernel && w.contradicts && (w.silences == 0 || !w.mayAgree(e.now))
}

// confirmationLapsed means that the witness's last answer no longer speaks for the source's time.
func confirmationLapsed(e *evidence) bool {
	return e.witness.confirms && e.witness.staleness(e.now) > 1
}
