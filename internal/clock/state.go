package clock

import (
	"crypto/md5"
	"encoding/binary"
	"math"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
)

const (
	// lookBack lets a state convert timestamps that were taken before it was made.
	lookBack = 2 * time.Second
	// never is a leap or a span that does not come, with room to add to it.
	never = 1 << 63
	// "Unsynchronised" is soon out of date: with nobody to renew it, the host
	// daemon had better speak for itself.
	unsynchronisedLifetime = 64 * time.Second
	// A source this far from the system clock, and not slewing, is not steering it.
	detachedOffset = 10 * time.Millisecond
)

// Unsynchronised returns a state that serves the system clock without vouching for it.
func Unsynchronised(now sysclock.Instant) ntp.Clock {
	return newState(&reading{at: now, leap: ntp.LeapUnsynchronised}, ntp.LeapNone, unsynchronisedLifetime)
}

// newState turns a reading into a state. kernelLeap is the leap second that the
// kernel will make at the next midnight.
func newState(r *reading, kernelLeap ntp.Leap, holdover time.Duration) ntp.Clock {
	c := ntp.Clock{
		TaiMinusMonoNs: uint64(r.at.TAIMinusMono()),
		CoarseLagNs:    uint64(sysclock.CoarseLag()),
		MeasuredTaiNs:  uint64(r.at.TAI),
		LeapTaiNs:      never,
		Precision:      sysclock.Precision(),
	}
	copy(c.Source[:], r.source)
	now := r.at.Wall().Add(r.offset)
	setSpans(&c, r, ntp.FromTime(now))
	c.EraS = ntp.Seconds(now)

	if !r.synchronised() {
		c.Leap, c.RootDelay, c.RootDispersion = uint8(ntp.LeapUnsynchronised), uint64(ntp.Second), uint64(ntp.Second)
		c.ReferenceNtp = uint64(ntp.FromTime(now.Add(-time.Second)).Unmarked())
		c.ExpiresTaiNs = uint64(r.at.TAI.Add(min(holdover, unsynchronisedLifetime)))
		return c
	}
	c.Stratum, c.ReferenceId = r.stratum, uint32(r.referenceID)
	c.RootDelay, c.RootDispersion = fixedPoint(r.rootDelay), fixedPoint(r.rootDispersion)
	c.ReferenceNtp = uint64(r.reference.Unmarked())
	if c.ReferenceNtp == 0 {
		c.ReferenceNtp = uint64(ntp.FromTime(now.Add(-time.Second)).Unmarked() | ntp.Second>>10)
	}
	if r.lifetime != 0 {
		holdover = min(holdover, r.lifetime)
	}
	c.ExpiresTaiNs = uint64(r.at.TAI.Add(holdover))
	planLeap(&c, r, now, kernelLeap)
	describeForV5(&c, r)
	return c
}

func describeForV5(c *ntp.Clock, r *reading) {
	// The kernel's offset starts at 0 and counts leap seconds from there, unless
	// a daemon with a table of them sets it. The true one has never been under 10.
	if s := r.at.TAIOffset / time.Second; s >= 10 && s <= math.MaxInt8 {
		c.TaiOffsetS = uint8(s)
	}
	if r.smears {
		c.Smear = ntp.SmearIdle
	}
	if r.referenceID == smoothedID {
		c.Smear = ntp.SmearActive
	}
	if r.source != kindLocal {
		c.KnowsLeaps = 1
	}
	// A reference clock's name and an IPv4 address are both in the reference ID.
	name := r.upstream.AsSlice()
	if !r.upstream.IsValid() {
		name = binary.BigEndian.AppendUint32(nil, uint32(r.referenceID))
	}
	c.SourceId = md5.Sum(name)
}

func setSpans(c *ntp.Clock, r *reading, now ntp.Timestamp) {
	slewing := r.rate + r.slewRate
	c.Spans[0] = ntp.ClockSpan{
		FromTaiNs: uint64(r.at.TAI.Add(-lookBack)),
		FromNtp:   uint64(now.Add(-seconds(lookBack.Seconds() * (1 + slewing)))),
		Scale:     scale(slewing),
	}
	c.Spans[1].FromTaiNs = never
	if r.slewRate != 0 {
		end := r.at.TAI.Add(r.slewFor)
		c.Spans[1] = ntp.ClockSpan{FromTaiNs: uint64(end), FromNtp: uint64(c.Time(end)), Scale: scale(r.rate)}
	}
}

// scale is the length of a nanosecond for a clock that gains at a rate.
func scale(rate float64) uint64 {
	const nanosecond = 1 << (32 + ntp.ScaleShift) / 1_000_000_000
	return nanosecond + uint64(int64(max(min(rate, 0.5), -0.5)*nanosecond))
}

// fixedPoint converts to 2^-32 s. It does not go below 0, which clients would
// read as 18 hours, nor far above what the wire can hold.
func fixedPoint(d time.Duration) uint64 {
	return uint64(math.Min(math.Max(d.Seconds(), 0), 1<<17) * float64(ntp.Second))
}
