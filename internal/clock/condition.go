package clock

// Condition is a state of the machine.
type Condition string

// The conditions. Replies vouch for their time in the first two.
const (
	Synchronised Condition = "synchronised"
	// Holdover goes on from the last reading, while the source is away or unsynchronised.
	Holdover Condition = "holdover"
	// Suspect means that the source's time has moved with a step of the system clock.
	Suspect Condition = "suspect"
	// NotSynchronised has no time to vouch for.
	NotSynchronised Condition = "unsynchronised"
)

// Conditions lists them.
var Conditions = []Condition{Synchronised, Holdover, Suspect, NotSynchronised}

// Cause is why the machine is in its condition. It is kept in pinned clock states,
// so new ones go at the end. 0 is a state of a release that did not say.
type Cause uint8

// The causes.
const (
	_ Cause = iota
	Following
	Confirmed
	SourceAway
	Stepped
	Contradicted
	SmoothedStep
	SourceUnsynchronised
	NoSource
	HoldoverOver
	SteppedInHoldover
	LeapSecond
	SourceNotReady
)

var causes = [...]struct {
	condition  Condition
	name, text string
}{
	Following:  {Synchronised, "following", "the time daemon is synchronised"},
	Confirmed:  {Synchronised, "confirmed", "the clock was stepped, and an upstream server confirms the new time"},
	SourceAway: {Holdover, "source_away", "the time daemon does not answer"},
	Stepped: {Suspect, "stepped", "the clock was stepped, and nothing shows yet that the new time is right; " +
		"wait for the time daemon, or if you know the time to be right, run `xdpntp trust`"},
	Contradicted: {Suspect, "contradicted", "the clock was stepped, and an upstream server says that the new time is wrong; " +
		"wait for the time daemon to mend it"},
	SmoothedStep: {Suspect, "smoothed_step", "the clock was stepped, and chronyd's smoothtime hides its correction; " +
		"run `chronyc smoothtime reset`"},
	SourceUnsynchronised: {NotSynchronised, "source_unsynchronised", "the time daemon is not synchronised"},
	NoSource:             {NotSynchronised, "no_source", "no time daemon answers"},
	HoldoverOver:         {NotSynchronised, "holdover_over", "the holdover has run out"},
	SteppedInHoldover:    {NotSynchronised, "stepped_in_holdover", "the clock has been stepped since the time daemon last answered"},
	LeapSecond:           {NotSynchronised, "leap_second", "the kernel is making a leap second"},
	SourceNotReady:       {Holdover, "source_not_ready", "the time daemon is not synchronised, as after its restart"},
}

// CauseOf reads a published state's cause. vouches is whether that state is synchronised.
func CauseOf(code uint8, vouches bool) Cause {
	switch {
	case code != 0 && int(code) < len(causes):
		return Cause(code)
	case vouches:
		return Following
	}
	return SourceUnsynchronised
}

// Condition returns the one that the cause leads to.
func (c Cause) Condition() Condition { return causes[c].condition }

// Name is the cause as metrics and JSON have it.
func (c Cause) Name() string { return causes[c].name }

// Text is the cause for a person, with what to do.
func (c Cause) Text() string { return causes[c].text }
