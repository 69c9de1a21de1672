package clock

import (
	"encoding/binary"
	"time"

	"xdpntp/internal/host/sysclock"
	"xdpntp/internal/protocol/ntp"
)

// MemorySize is the room that a Store has for a memory.
const MemorySize = 239

// memory is what the machine keeps with the pins, so that a restart forgets no
// step. Its fields are stored in order: a new one goes at the end, and starts as zero.
type memory struct {
	Last      mark
	Suspicion suspicion
}

// mark is what the rules need to know of a reading.
type mark struct {
	// At.Mono is 0 if there has been no reading.
	At  sysclock.Instant
	Raw time.Duration
	// Offset is the source's own time less the system clock's. What it serves is Smoothing later.
	Offset, Smoothing, Noise time.Duration
	// Measurement changes with each of the source's, which moved its time by LastCorrection.
	Measurement    uint64
	LastCorrection time.Duration
	Leap           ntp.Leap
	Basis          basis
}

// basis is how a source knows the time, and how much of that it shows.
type basis uint8

const (
	// byMeasurement shows when it has measured.
	byMeasurement basis = iota
	// byHiddenMeasurement gives only hints of that, as ntpd-rs does.
	byHiddenMeasurement
	// byKernel is adjtimex, which any step makes unsynchronised until a daemon has measured.
	byKernel
	// byDefinition calls the system clock right, whatever it says.
	byDefinition
)

func markOf(r *reading) mark {
	return mark{
		At: r.at, Raw: r.raw, Offset: r.offset - r.smoothing, Smoothing: r.smoothing, Noise: r.noise,
		Measurement: r.measurement, LastCorrection: r.lastCorrection, Leap: r.leap, Basis: r.basis,
	}
}

// movedSince returns how far the source's time has gained on the oscillator,
// which no step or slew touches.
func (m *mark) movedSince(earlier *mark) time.Duration {
	return m.At.Wall().Sub(earlier.At.Wall()) + m.Offset - earlier.Offset - (m.Raw - earlier.Raw)
}

// suspicion is what has happened since the source's time moved with a step.
type suspicion struct {
	Active bool
	// Disturbed means that going back to the time before the step would prove nothing.
	Disturbed bool
	// Noticed means that the source has been unsynchronised since, with no measurement in between.
	Noticed bool
	// Since is the oscillator's reading at the last moment before the latest step.
	Since time.Duration
	// Displaced is the sum of the steps. Smoothing is what is left of the source's from before the first.
	Displaced, Smoothing time.Duration
	// Measurements counts the source's since the latest step, and Calm the last few that corrected little.
	Measurements, Calm uint16
	// Over the last few of those, the source has gained so much on the oscillator, in so long.
	CalmGain, CalmSpan time.Duration
}

func (s *suspicion) raise(c *change, jump time.Duration) {
	if !s.Active {
		*s = suspicion{Active: true, Smoothing: c.before.Smoothing}
	}
	s.Since = c.before.Raw
	s.Displaced += jump
	s.Disturbed = s.Disturbed || c.measured()
	s.Noticed, s.Measurements = false, 0
	s.unsettle()
}

func (s *suspicion) unsettle() { s.Calm, s.CalmGain, s.CalmSpan = 0, 0, 0 }

// ease follows the source's smoothing towards zero, and no other way.
func (s *suspicion) ease(smoothing time.Duration) {
	s.Smoothing = min(max(smoothing, min(s.Smoothing, 0)), max(s.Smoothing, 0))
}

func (s *suspicion) count(c *change) {
	s.CalmGain += c.after.movedSince(&c.before)
	s.CalmSpan += c.after.Raw - c.before.Raw
	// ntpd-rs takes a step for an error of frequency, and tells of neither.
	if c.after.Basis == byHiddenMeasurement && s.CalmGain.Abs() > steadyWithin+seconds(s.CalmSpan.Seconds()*oscillatorError) {
		s.unsettle()
	}
	if !c.measured() {
		return
	}
	const enough = 1000
	s.Disturbed = true
	s.Measurements = min(s.Measurements+1, enough)
	s.Calm = min(s.Calm+1, enough)
	if s.Calm%(settlingHints/4) == 0 { // or a gain and a loss could cancel
		s.CalmGain, s.CalmSpan = 0, 0
	}
	if c.after.LastCorrection.Abs() > calmCorrection {
		s.unsettle()
	}
}

func (m *memory) encode() []byte {
	encoded, _ := binary.Append(nil, binary.LittleEndian, m) // every field has a fixed size
	return encoded
}

// decode takes what encode gave, with any zeros after it.
func (m *memory) decode(encoded []byte) {
	_, err := binary.Decode(encoded, binary.LittleEndian, m)
	if err != nil {
		*m = memory{}
	}
}
