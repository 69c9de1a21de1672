package clock

import (
	"encoding/binary"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
)

// MemorySize is the room that a Store has for a memory.
const MemorySize = 239

// memory is what the machine keeps with the pins, so that a restart forgets no
// step. Its fields are stored in order: a new one goes at the end, and starts as zero.
type memory struct {
	Last      mark
	Suspicion suspicion
	// Unmended is the sum of the small steps since the last alarm, less what the source has mended of them.
	Unmended bounds
	// Overshoot is how far the source may be out, after a large correction whose cause we did not see.
	Overshoot time.Duration
}

// bounds are the least and the most that an error may be.
type bounds struct{ Low, High time.Duration }

func (b bounds) plus(d time.Duration) bounds { return bounds{b.Low + d, b.High + d} }

// worst returns the one that is further from zero.
func (b bounds) worst() time.Duration {
	if b.Low.Abs() > b.High.Abs() {
		return b.Low
	}
	return b.High
}

// note takes the next reading, and reports whether that raises a suspicion.
func (m *memory) note(c *change) (alarmed bool) {
	m.Last = c.after
	if c.before.At.Mono == 0 || c.rightByDefinition() {
		m.Unmended, m.Overshoot = bounds{}, 0
		return false
	}
	if c.measured() {
		m.noteMeasurement(c)
	}
	m.Unmended = m.Unmended.plus(c.jump())
	if m.Unmended.worst().Abs() <= tolerance+c.before.Noise+c.after.Noise {
		return false
	}
	m.Suspicion.raise(c, m.Unmended.worst())
	m.Unmended = bounds{}
	return true
}

func (m *memory) noteMeasurement(c *change) {
	correction := c.after.LastCorrection
	// left is the most that remains of an error, given a correction against it. The least is nothing.
	left := func(unmended, against time.Duration) time.Duration {
		// A time daemon with a long filter mends about a sixteenth at each of its polls.
		mended := max(unmended/(2*time.Duration(c.after.Basis.settlesAfter())), against)
		// What smoothing hides has yet to be mended in the time that is served.
		return clamp(unmended, 0, max(unmended-mended, 0)+c.after.Smoothing.Abs())
	}
	m.Unmended = bounds{-left(-m.Unmended.Low, correction), left(m.Unmended.High, -correction)}

	// While nobody watched, a step may have been made, and undone by this correction.
	unexplained := m.Overshoot > 0 || !c.watched() && correction.Abs() > tolerance
	m.Overshoot = 0
	if unexplained && correction.Abs() > calmCorrection {
		m.Overshoot = correction.Abs()
	}
}

// acquit ends the suspicion. Steps that were undone may have left a little, and so may smoothing.
// Small steps since the last alarm still count, unless the operator has vouched for them.
func (m *memory) acquit(undone, trusted bool) {
	if trusted {
		m.Unmended = bounds{}
	}
	left := m.Last.Smoothing
	if undone && !trusted {
		left = m.Suspicion.Displaced
	}
	m.Unmended = m.Unmended.plus(clamp(left, -tolerance-m.Unmended.Low, tolerance-m.Unmended.High))
	m.Suspicion = suspicion{}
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
	// Over those, the source has corrected its time by so much. With hidden measurements, that is
	// its gain on the oscillator over the last few, which took CalmSpan.
	CalmGain, CalmSpan time.Duration
}

func (s *suspicion) raise(c *change, jump time.Duration) {
	if !s.Active {
		*s = suspicion{Active: true, Smoothing: c.before.Smoothing}
	}
	s.Since = c.before.Raw
	s.Displaced += jump
	s.Disturbed = s.Disturbed || c.measured()
	s.Noticed, s.Measurements = c.justSynchronised(), 0
	s.unsettle()
}

func (s *suspicion) unsettle() { s.Calm, s.CalmGain, s.CalmSpan = 0, 0, 0 }

// ease follows the source's smoothing towards zero, and no other way.
func (s *suspicion) ease(smoothing time.Duration) {
	low, high := min(s.Smoothing, 0), max(s.Smoothing, 0)
	s.Smoothing = clamp(smoothing, low, high)
}

func (s *suspicion) count(c *change) {
	hidden := c.after.Basis == byHiddenMeasurement
	if hidden {
		s.compareWithOscillator(c)
	}
	if !c.measured() {
		return
	}
	const enough = 1000
	s.Disturbed = true
	s.Measurements = min(s.Measurements+1, enough)
	s.Calm = min(s.Calm+1, enough)
	s.CalmGain += c.after.LastCorrection
	switch {
	case hidden && s.Calm%(settlingHints/4) == 0: // or a gain and a loss could cancel
		s.CalmGain, s.CalmSpan = 0, 0
	case !hidden && max(s.CalmGain.Abs(), c.after.LastCorrection.Abs()) > calmCorrection:
		s.unsettle()
	}
}

// compareWithOscillator is for ntpd-rs, which takes a step for an error of frequency, and tells of neither.
func (s *suspicion) compareWithOscillator(c *change) {
	s.CalmGain += c.after.movedSince(&c.before)
	s.CalmSpan += c.after.Raw - c.before.Raw
	if s.CalmGain.Abs() > steadyWithin+seconds(s.CalmSpan.Seconds()*oscillatorError) {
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
