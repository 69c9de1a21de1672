package clock

import (
	"time"

	"xdpntp/internal/host/sysclock"
	"xdpntp/internal/protocol/ntp"
)

// machine decides what to serve. It reads no clock and does no I/O: all that it
// knows comes in observations. docs/architecture.md has its diagram.
type machine struct {
	rules    rules
	holdover time.Duration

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
	// answer is nil unless the witness was asked, just before the source.
	answer *answer
	// trust is the operator's last word that the time is right, or nil.
	trust *Trust
}

// Trust is the moment at which the operator said that the time is right.
type Trust struct {
	TAIMinusMono, Raw time.Duration
}

func newMachine(holdover time.Duration) *machine {
	return &machine{rules: allRules(), holdover: holdover, state: ntp.Clock{LeapTaiNs: never}}
}

// observe takes the machine to its next state, and returns why that is as it is.
func (m *machine) observe(o *observation) Cause {
	if o.answer != nil {
		m.witness.asked(o.answer, o.raw)
	}
	cause := m.decide(o)
	m.state.Cause = uint8(cause)
	return cause
}

func (m *machine) decide(o *observation) Cause {
	if o.reading == nil {
		return m.holdOver(o.now)
	}
	r := *o.reading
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
	if cause == Confirmed {
		m.witness.qualify(&r)
	}
	m.held = held{reading: &r, kernelLeap: o.kernel.Leap}
	m.state = newState(&r, o.kernel.Leap, m.holdover)
	return cause
}

// judge says whether a reading can be believed.
func (m *machine) judge(o *observation) Cause {
	c := change{before: m.Last, after: markOf(o.reading)}
	m.Last = c.after
	s := &m.Suspicion
	jump, alarmed := m.rules.alarm(&c)
	if alarmed {
		s.raise(&c, jump)
		s.Noticed = m.rules.expected(&c)
		m.witness.forget()
	}
	if !o.reading.synchronised() {
		s.Noticed = s.Active && s.Measurements == 0
		return SourceUnsynchronised
	}

	m.witness.follow(o.reading)
	if s.Active && !alarmed {
		s.count(&c)
	}
	if !s.Active {
		return Following
	}
	if o.answer != nil {
		m.witness.hear(o.answer, &c.after, m.rules.agreements)
	}
	return m.weigh(&evidence{suspicion: s, now: &c.after, witness: &m.witness, trust: o.trust})
}

// weigh ends a suspicion if there is evidence for that.
func (m *machine) weigh(e *evidence) Cause {
	s := e.suspicion
	if m.rules.lapsed(e) {
		m.witness.forget()
	}
	if m.witness.confirms {
		s.Disturbed = true // the time before the step is no longer the right one to go back to
	}
	s.ease(e.now.Smoothing)
	hidden := m.rules.hidden(e)
	switch {
	case m.rules.trusted(e), !hidden && !m.rules.refuted(e) && m.rules.cleared(e):
		*s = suspicion{}
		m.witness.forget()
		return Following
	case hidden:
		return SmoothedStep
	case m.witness.confirms:
		return Confirmed
	case m.witness.contradicts:
		return Contradicted
	}
	return Stepped
}

func (m *machine) holdOver(now sysclock.Instant) (cause Cause) {
	m.state, cause = m.held.at(now, m.holdover)
	if cause == SourceAway {
		return cause
	}
	m.held = held{ended: cause} // even if a step is undone
	if m.Suspicion.Active {
		return Stepped
	}
	return cause
}

// wantsWitness reports whether to ask one before the next reading.
func (m *machine) wantsWitness(raw time.Duration) bool {
	return m.Suspicion.Active && m.Last.Leap != ntp.LeapUnsynchronised && m.witness.due(&m.Last, raw)
}
