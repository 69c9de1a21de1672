package cardclock

import (
	"math"
	"slices"
	"time"

	"xdpntp/internal/protocol/ntp"
)

const (
	// maxInterval bounds how long a step or a new frequency of either clock goes unseen.
	maxInterval = 125 * time.Millisecond
	minInterval = 10 * time.Millisecond
	minSamples  = 3
	maxSamples  = 16
	// jitter is the error of even a perfect reading, and of a servo's small moves.
	jitter = 100 * time.Nanosecond
	// Beyond this the NIC's clock is broken, or the system clock is being slewed hard.
	maxDrift = 2000e-6
	// Beyond this it is broken: no time daemon slews by more than a tenth.
	maxSlew = 0.15
)

// Line is TAI as a function of the NIC's clock, through a recent sample.
type Line struct {
	Sample
	// Drift is what TAI gains on the NIC, in seconds per second.
	Drift float64
}

func (l *Line) at(nic int64) ntp.TAI {
	since := nic - l.NIC
	return l.TAI.Add(time.Duration(since + int64(math.Round(float64(since)*l.Drift))))
}

// Filter fits a line to recent samples, and starts afresh when one is off the
// line: someone such as ptp4l has stepped or steered a clock.
type Filter struct {
	samples []Sample
	line    Line
}

// Add takes a sample. It returns the line, if there is one that can be trusted,
// and when to sample next.
func (f *Filter) Add(s Sample) (line Line, ok bool, next time.Duration) {
	if n := len(f.samples); n > 0 && (s.NIC <= f.samples[n-1].NIC || n > 1 && !f.fits(s)) {
		f.samples = f.samples[:0]
	}
	f.samples = append(f.samples, s)
	if len(f.samples) > maxSamples {
		f.samples = slices.Delete(f.samples, 0, 1)
	}
	f.fit()
	// A line is never stretched further than the samples that made it.
	next = min(max(s.TAI.Sub(f.samples[0].TAI), minInterval), maxInterval)
	return f.line, f.keepsPace(maxDrift), next
}

func (f *Filter) keepsPace(within float64) bool {
	return len(f.samples) >= minSamples && math.Abs(f.line.Drift) < within
}

func (f *Filter) fits(s Sample) bool {
	return s.TAI.Sub(f.line.at(s.NIC)).Abs() <= s.Uncertainty+3*f.line.Uncertainty
}

// fit is least squares, weighted against readings that took long.
func (f *Filter) fit() {
	last := f.samples[len(f.samples)-1]
	var w, x, y, xx, xy float64
	for _, s := range f.samples {
		weight := math.Pow(float64(s.Uncertainty+jitter), -2)
		dx := float64(s.NIC - last.NIC)
		dy := float64(s.TAI.Sub(last.TAI)) - dx
		w, x, y, xx, xy = w+weight, x+weight*dx, y+weight*dy, xx+weight*dx*dx, xy+weight*dx*dy
	}
	f.line = Line{Sample: last}
	if len(f.samples) > 1 {
		f.line.Drift = (w*xy - x*y) / (w*xx - x*x)
	}
	f.line.TAI = last.TAI.Add(time.Duration(math.Round((y - f.line.Drift*x) / w)))
	f.line.Uncertainty = time.Duration(math.Sqrt(float64(len(f.samples)) / w))
}
