package ntp

import (
	"math/bits"
	"time"

	"xdpntp/internal/bpf"
)

// TAI is a reading of the kernel's CLOCK_TAI in nanoseconds. It follows steps
// and slews of the system clock, and runs straight through a leap second.
type TAI uint64

// Add returns t + d.
func (t TAI) Add(d time.Duration) TAI { return t + TAI(d) }

// Sub returns t − u.
func (t TAI) Sub(u TAI) time.Duration { return time.Duration(t - u) }

// Clock is a published clock state: what to serve at each instant.
// bpf/clock.h is the C twin.
type Clock bpf.ClockState

// Check says why the state does not hold at an instant, or bpf.None. mono is
// CLOCK_MONOTONIC at the same instant.
func (c *Clock) Check(at TAI, mono time.Duration) bpf.Reason {
	if uint64(at) >= c.ExpiresTaiNs {
		return bpf.ClockExpired
	}
	if c.Ended != 0 || (at.Sub(TAI(c.TaiMinusMonoNs))-mono).Abs() > time.Duration(bpf.StepToleranceNs) {
		return bpf.ClockStepped
	}
	return bpf.None
}

// Covers reports whether Time can convert an instant in the past.
func (c *Clock) Covers(at TAI) bool { return uint64(at) >= c.Spans[0].FromTaiNs }

// Time returns the served time at an instant, with its mark bits clear.
func (c *Clock) Time(at TAI) Timestamp {
	span := &c.Spans[0]
	if uint64(at) >= c.Spans[1].FromTaiNs {
		span = &c.Spans[1]
	}
	hi, lo := bits.Mul64(uint64(at)-span.FromTaiNs, span.Scale)
	t := Timestamp(span.FromNtp + (hi<<(64-bpf.ScaleShift) | lo>>bpf.ScaleShift))
	if uint64(at) >= c.LeapTaiNs {
		t += Timestamp(c.LeapStepS) << 32
	}
	return t.Unmarked()
}

// LeapAt returns the leap indicator at an instant.
func (c *Clock) LeapAt(at TAI) Leap {
	switch {
	case uint64(at)+bpf.LeapGuardNs < c.LeapTaiNs:
		return Leap(c.Leap)
	case uint64(at) < c.LeapTaiNs+bpf.LeapGuardNs:
		return LeapUnsynchronised
	}
	return LeapNone
}

// Synchronised reports whether a reply at an instant vouches for its time.
func (c *Clock) Synchronised(at TAI) bool { return c.LeapAt(at) != LeapUnsynchronised }

// DispersionAt returns the root dispersion, in 2^-32 s, grown by the state's age.
func (c *Clock) DispersionAt(at TAI) uint64 {
	age := max(at.Sub(TAI(c.MeasuredTaiNs)), 0)
	return c.RootDispersion + uint64(age)>>24*bpf.DispersionRate
}

// reference returns the source's reference time, unless clients would reject
// it as ancient or in the future.
func (c *Clock) reference(now Timestamp) Timestamp {
	if uint64(now)-c.ReferenceNtp <= bpf.MaxReferenceAgeS<<32 {
		return Timestamp(c.ReferenceNtp)
	}
	return (now>>32-1)<<32 | Second/2
}

// Describe fills in the fields of h that say how good the clock is at an
// instant whose served time is now.
func (c *Clock) Describe(h *Header, at TAI, now Timestamp) {
	h.Leap, h.Stratum, h.Precision = c.LeapAt(at), c.Stratum, c.Precision
	h.RootDelay, h.RootDispersion = short(c.RootDelay), short(c.DispersionAt(at))
	h.ReferenceID, h.Reference = ReferenceID(c.ReferenceId), c.reference(now)
}
