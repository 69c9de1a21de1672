package clock

import (
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
)

// machine decides what to serve. It reads no clock and does no I/O: all that it
// knows comes in observations. docs/architecture.md has its diagram.
type machine struct {
	holdover time.Duration
	// unattended means that nobody will renew the state.
	unattended bool

	memory
	held    held
	witness witness
	state   ntp.Clock
}

// observation is all that has been learnt at one moment.
type observation struct {
	now sysclock.Instant
	raw time.Duration
	// reading is nil if the source is away.
	reading *reading
	kernel  sysclock.Discipline
	// upstreams is nil unless the source was asked for them, and answer unless a witness was. Both come just before the reading.
	upstreams *upstreams
	answer    *answer
	// trust is the operator's last word that the time is right, or nil.
	trust *Trust
}

// Trust is the moment at which the operator said that the time is right.
type Trust struct {
	TAIMinusMono, Raw time.Duration
}

func newMachine(holdover time.Duration) *machine {
	return &machine{holdover: holdover, state: ntp.Clock{LeapTaiNs: never}}
}

// observe takes the machine to its next state, and returns why that is as it is.
func (m *machine) observe(o *observation) Cause {
	m.learn(o)
	cause := m.decide(o)
	m.state.Cause = uint8(cause)
	return cause
}

// learn raises a suspicion, or gathers the evidence on one.
func (m *machine) learn(o *observation) {
	if o.upstreams != nil {
		m.witness.list(o.upstreams, o.raw)
	}
	if o.answer != nil {
		m.witness.asked(o.answer, o.raw)
	}
	if o.reading == nil {
		return
	}
	c := change{before: m.Last, after: markOf(o.reading)}
	alarmed := m.note(&c)
	s := &m.Suspicion
	if alarmed {
		m.witness.startOver()
	}
	if !o.reading.synchronised() {
		s.Noticed = s.Active && s.Measurements == 0
		return
	}
	m.witness.follow(o.reading)
	if !s.Active {
		return
	}
	if !alarmed {
		s.count(&c)
	}
	m.witness.hear(o.answer, &c.after)
	if m.witness.confirms {
		s.Disturbed = true // the time before the step is no longer the right one to go back to
	}
	s.ease(c.after.Smoothing)
}

func (m *machine) decide(o *observation) Cause {
	if o.reading == nil {
		return m.holdOver(o)
	}
	r := *o.reading
	if !r.synchronised() && m.holdOver(o) == SourceAway {
		return SourceNotReady
	}
	cause := m.judge(o)
	if o.kernel.Leaping && cause.Condition() == Synchronised {
		cause = LeapSecond
	}
	m.held = held{}
	if cause.Condition() != Synchronised {
		r.leap = ntp.LeapUnsynchronised
		m.state = newState(&r, o.kernel.Leap, m.holdover)
		return cause
	}
	r.rootDispersion += m.Overshoot
	if m.Last.Basis == byHiddenMeasurement { // which may take a small step for a change of frequency, and overshoot
		r.rootDispersion += m.Unmended.worst().Abs()
	}
	if cause == Confirmed {
		m.witness.qualify(&r)
	}
	m.held = held{reading: new(r), kernelLeap: o.kernel.Leap}
	r.allowForSlew(m.unattended)
	m.state = newState(&r, o.kernel.Leap, m.holdover)
	return cause
}

// judge says whether a reading can be believed, and ends a suspicion if there is evidence for that.
func (m *machine) judge(o *observation) Cause {
	e := evidence{memory: &m.memory, witness: &m.witness, trust: o.trust}
	switch {
	case !o.reading.synchronised():
		return SourceUnsynchronised
	case !m.Suspicion.Active:
		return Following
	case e.endsSuspicion():
		m.acquit(e.undone(), e.operatorTrusts())
		m.witness.startOver()
		return Following
	case e.smoothedOver():
		return SmoothedStep
	case m.witness.confirms:
		return Confirmed
	case m.witness.contradicts:
		return Contradicted
	}
	return Stepped
}

func (m *machine) holdOver(o *observation) (cause Cause) {
	m.state, cause = m.held.at(o.now, o.raw, m.holdover)
	if cause == SourceAway {
		return cause
	}
	m.held = held{ended: cause} // even if a step is undone
	if m.Suspicion.Active {
		return Stepped
	}
	return cause
}

func (m *machine) wantsEvidence() bool {
	return m.Suspicion.Active && m.Last.Leap != ntp.LeapUnsynchronised
}

// wantsUpstreams reports whether to ask the source for them before the next reading.
func (m *machine) wantsUpstreams(raw time.Duration) bool {
	return m.wantsEvidence() && raw >= m.witness.listDue
}

// nextWitness returns whom to ask before the next reading, or "".
func (m *machine) nextWitness(raw time.Duration) string {
	if !m.wantsEvidence() {
		return ""
	}
	return m.witness.next(&m.Last, raw)
}

// expectedWait is how long the source will take at least to settle, or 0 if that is not known.
func (m *machine) expectedWait() time.Duration {
	left := max(int(m.Last.Basis.settlesAfter())-int(m.Suspicion.Calm), 0)
	return time.Duration(left) * m.witness.measuresEvery
}
