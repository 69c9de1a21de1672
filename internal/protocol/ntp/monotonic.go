package ntp

import "time"

// maxCorrection is the largest jump in served time that an epoch outlasts.
const maxCorrection = 10 * time.Millisecond

// Continue carries the monotonic clock over from the state before, which may be nil, or else
// starts a new epoch. mono is CLOCK_MONOTONIC now.
func (c *Clock) Continue(old *Clock, mono time.Duration) {
	c.MonotonicEpoch, c.MonotonicOffset = uint32(cookie())|1, 0
	if old == nil || old.MonotonicEpoch == 0 || old.Stratum == 0 || c.Stratum == 0 {
		return
	}
	wasAt, isAt := TAI(old.TaiMinusMonoNs).Add(mono), TAI(c.TaiMinusMonoNs).Add(mono)
	was, is := old.Time(wasAt), c.Time(isAt)
	if was.Sub(is).Abs() < maxCorrection && old.leapt(wasAt) == c.leapt(isAt) {
		c.MonotonicEpoch, c.MonotonicOffset = old.MonotonicEpoch, old.MonotonicOffset+uint64(was-is)
	}
}

// monotonic is version 5's, which runs straight through a leap second.
func (c *Clock) monotonic(at TAI) Timestamp {
	return c.Time(at) - c.leapt(at)*Second + Timestamp(c.MonotonicOffset)
}
