// Package ntp is the NTP wire format and the reply rules. It does no I/O.
package ntp

import (
	"math"
	"time"
)

// Timestamp is seconds since 1900 in 32.32 fixed point. It wraps in 2036, so
// compare timestamps with Sub.
type Timestamp uint64

const (
	// Second is one second of a Timestamp.
	Second Timestamp = 1 << 32

	// tick is the least difference between timestamps that leaves the marks alone.
	tick     Timestamp = 1 << MarkBits
	markMask           = tick - 1

	unixEpoch = 2208988800
)

// FromTime converts a time, dropping its era.
func FromTime(t time.Time) Timestamp {
	return Timestamp(t.Unix()+unixEpoch)<<32 + Timestamp((int64(t.Nanosecond())<<32+5e8)/1e9)
}

// Seconds returns the seconds since 1900, whose high half is the era.
func Seconds(t time.Time) uint64 { return uint64(t.Unix() + unixEpoch) }

// Near returns the time that t stands for in the era that is nearest to pivot.
func (t Timestamp) Near(pivot time.Time) time.Time {
	return pivot.Round(0).Add(t.Sub(FromTime(pivot)))
}

// Sub returns t − u, taking the two to be within 68 years of each other.
func (t Timestamp) Sub(u Timestamp) time.Duration {
	d := int64(t - u)
	return time.Duration(d>>32*1e9 + (d&math.MaxUint32*1e9+1<<31)>>32)
}

// Add returns t + d.
func (t Timestamp) Add(d time.Duration) Timestamp {
	return t + Timestamp(d/time.Second)<<32 + Timestamp(int64(d%time.Second)<<32/1e9)
}

// Unmarked returns t as a transmit or reference time: with its mark bits clear.
func (t Timestamp) Unmarked() Timestamp { return t &^ markMask }

// Saved reports whether t is marked as the receive time of a saved pair.
func (t Timestamp) Saved() bool { return t&markMask == Timestamp(MarkReceive|MarkSaved) }

// PollInterval converts a poll exponent, taking one that no time daemon has for the nearest that one could.
func PollInterval(exponent int) time.Duration {
	return time.Duration(math.Ldexp(float64(time.Second), min(max(exponent, -7), 24)))
}

// Short is seconds in 16.16 fixed point, the format of root delay and dispersion.
type Short uint32

// Duration converts s, rounding up.
func (s Short) Duration() time.Duration {
	return time.Duration((uint64(s)*1e9 + 0xffff) >> 16)
}

// short converts from 2^-32 s, rounding up and saturating.
func short(v uint64) Short {
	if v > math.MaxUint32<<16 {
		return math.MaxUint32
	}
	return Short((v + 0xffff) >> 16)
}
