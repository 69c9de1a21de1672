package clock

import (
	"math"
	"time"

	"xdpntp/internal/clock/sysclock"
)

// history is chronyd's last three corrections. chronyd reports how far the
// system clock is off, but not how fast it is slewing that away.
type history struct {
	samples [3]sample // the newest last
	count   int
	last    sysclock.Instant
	// rate is the last estimate of the slope.
	rate float64
	// straight means that the samples lie on a line.
	straight bool
}

type sample struct {
	at         time.Duration // CLOCK_MONOTONIC
	correction float64
	// noise is how far correction may be from its true value at that instant.
	noise float64
}

const (
	sampleInterval = 10 * time.Millisecond
	maxSamples     = 6
	// chronyd slews by 100,000 ppm at most.
	maxSlewRate = 0.125
	// A fast slew is read often enough that a change in it goes unseen for
	// only this much error. It counts as steady for ten times as much.
	slewError = 100e-6
	// A rate that is known to within the 15 ppm of dispersion lasts for the holdover.
	maxRateNoise = 15e-6
)

// add records a correction that chronyd reported between two instants. It
// reports whether the samples now lie on a line.
func (h *history) add(asked, answered sysclock.Instant, correction float64) bool {
	if answered.SteppedSince(h.last) {
		h.count = 0
	}
	h.straight = false
	half := (answered.Mono - asked.Mono) / 2
	h.last = asked
	h.last.Mono, h.last.TAI = asked.Mono+half, asked.TAI.Add(half)
	if answered.SteppedSince(asked) {
		// The correction may be from either side of the step. last is from
		// before it, so the tracker will throw this reading away.
		h.count = 0
	}
	// chronyd's numbers have 24 bits.
	noise := 1e-9 + math.Abs(correction)/(1<<23) + math.Abs(h.rate)*half.Seconds()
	h.samples = [3]sample{h.samples[1], h.samples[2], {h.last.Mono, correction, noise}}
	h.count = min(h.count+1, len(h.samples))
	if h.count < len(h.samples) {
		h.rate = 0
		return false
	}

	older, olderNoise := slope(h.samples[0], h.samples[1])
	newer, newerNoise := slope(h.samples[1], h.samples[2])
	if math.Abs(newer-older) <= olderNoise+newerNoise && math.Abs(newer) < maxSlewRate {
		h.rate, _ = slope(h.samples[0], h.samples[2])
		h.straight = true
		return true
	}
	// A jump makes one slope steep; the gentler one is nearer the truth.
	h.rate = newer
	if math.Abs(older) < math.Abs(newer) {
		h.rate = older
	}
	if older*newer <= 0 || math.Abs(h.rate) >= maxSlewRate {
		h.rate = 0
	}
	return false
}

func slope(a, b sample) (slope, noise float64) {
	span := (b.at - a.at).Seconds()
	return (b.correction - a.correction) / span, (a.noise + b.noise) / span
}

// predict fills in the reading's offset and how it will change. frequency is
// how fast chronyd says that the system clock would gain if left alone.
func (h *history) predict(r *reading, frequency float64) {
	correction := h.samples[2].correction
	r.at, r.offset, r.next = h.last, seconds(correction), pollInterval
	_, noise := slope(h.samples[0], h.samples[2])
	leftAlone := h.count == len(h.samples) && math.Abs(h.rate+frequency) <= noise+math.Abs(frequency)/100
	switch {
	case h.count < len(h.samples):
	case leftAlone: // as under -x, where the correction grows for ever
		r.rate = -frequency
	case h.rate*correction < 0:
		r.slewRate, r.slewFor = h.rate, seconds(-correction/h.rate)
	default:
		// A slew that has overshot, which chronyd will soon notice.
		r.slewRate, r.slewFor = h.rate, 2*pollInterval
	}
	r.frequency, r.knowsFrequency = frequency, r.slewRate != 0
	if !leftAlone || !h.straight {
		r.noteSlew(h.straight)
	}
	if leftAlone && noise > maxRateNoise {
		// A correction of seconds is too coarsely reported to show a slow slew.
		r.lastAtMost(max(seconds(10*slewError/noise), 2*time.Second))
	}
}

// noteSlew says how uncertain the rest of chronyd's correction is. steady means that its rate has been measured.
func (r *reading) noteSlew(steady bool) {
	if r.offset.Abs() <= seconds(slewError) {
		return
	}
	r.unslewed, r.steadyFor = r.offset.Abs(), time.Second
	if r.slewRate == 0 {
		return
	}
	unseen := seconds(slewError / math.Abs(r.slewRate))
	r.next = clamp(unseen, sampleInterval, pollInterval)
	if steady {
		r.steadyFor = max(10*unseen, time.Second)
	}
}

// maxWidening is the largest slew that is put in the dispersion of a state that will be renewed.
// Any more would put clients off a server whose time is good.
const maxWidening = 128 * time.Millisecond

// allowForSlew widens the dispersion by what the source has yet to slew, or else ends the state before that matters.
func (r *reading) allowForSlew(unattended bool) {
	if r.unslewed > maxWidening && !unattended {
		r.lastAtMost(r.steadyFor)
		return
	}
	r.rootDispersion += r.unslewed
}
