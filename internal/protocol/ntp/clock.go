package ntp

import (
	"math/bits"
	"time"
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
//
// It is laid out as struct clock_state in bpf/layout.h, and a test in internal/bpf keeps it so.
type Clock struct {
	// The second span starts where the time daemon's slew will end.
	Spans        [2]ClockSpan
	ExpiresTaiNs uint64
	// TaiMinusMonoNs changes when the clock is stepped, and CoarseLagNs is how far the coarse clock usually trails.
	TaiMinusMonoNs, CoarseLagNs uint64
	MeasuredTaiNs               uint64
	// LeapTaiNs is far in the future when no leap second is due.
	LeapTaiNs    uint64
	ReferenceNtp uint64
	// RootDelay and RootDispersion are in units of 2^-32 s.
	RootDelay, RootDispersion uint64
	ReferenceId               uint32 //nolint:revive // as the kernel's struct has it
	Leap                      uint8
	// LeapStepS is added to served time from LeapTaiNs on.
	LeapStepS int8
	Stratum   uint8
	Precision int8

	// EraS is served seconds since 1900, not wrapped. TaiOffsetS is TAI − UTC before the leap, or 0 if that is not known.
	EraS                          uint64
	TaiOffsetS, Smear, KnowsLeaps uint8
	// Ended is set by the XDP program, once it has seen a step or the expiry.
	Ended uint8
	// Cause is why the clock's state machine is where it is.
	Cause    uint8
	Unused   [3]uint8
	SourceId [16]uint8 //nolint:revive // as above
	// Source is as --source would name it.
	Source [92]uint8
	// Served time plus MonotonicOffset is a clock that the source's corrections do not move, within an epoch.
	MonotonicEpoch  uint32
	MonotonicOffset uint64
}

// ClockSpan is served time as a straight line over TAI.
type ClockSpan struct {
	FromTaiNs, FromNtp uint64
	// Scale is 2^-32 s for each nanosecond, shifted left by ScaleShift.
	Scale uint64
}

// Check says why the state does not hold at an instant, or NoFault. mono is
// CLOCK_MONOTONIC at the same instant.
func (c *Clock) Check(at TAI, mono time.Duration) Fault {
	if uint64(at) >= c.ExpiresTaiNs {
		return ClockExpired
	}
	if c.Ended != 0 || (at.Sub(TAI(c.TaiMinusMonoNs))-mono).Abs() > time.Duration(StepToleranceNs) {
		return ClockStepped
	}
	return NoFault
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
	t := Timestamp(span.FromNtp + (hi<<(64-ScaleShift) | lo>>ScaleShift))
	if uint64(at) >= c.LeapTaiNs {
		t += Timestamp(c.LeapStepS) << 32
	}
	return t.Unmarked()
}

// LeapAt returns the leap indicator at an instant.
func (c *Clock) LeapAt(at TAI) Leap {
	switch {
	case uint64(at)+LeapGuardNs < c.LeapTaiNs:
		return Leap(c.Leap)
	case uint64(at) < c.LeapTaiNs+LeapGuardNs:
		return LeapUnsynchronised
	}
	return LeapNone
}

// Synchronised reports whether a reply at an instant vouches for its time.
func (c *Clock) Synchronised(at TAI) bool { return c.LeapAt(at) != LeapUnsynchronised }

// DispersionAt returns the root dispersion, in 2^-32 s, grown by the state's age.
func (c *Clock) DispersionAt(at TAI) uint64 {
	age := max(at.Sub(TAI(c.MeasuredTaiNs)), 0)
	return c.RootDispersion + uint64(age)>>24*DispersionRate
}

// reference returns the source's reference time, unless clients would reject
// it as ancient or in the future.
func (c *Clock) reference(now Timestamp) Timestamp {
	if uint64(now)-c.ReferenceNtp <= MaxReferenceAgeS<<32 {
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
