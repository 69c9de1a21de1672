package clock

import (
	"math/rand/v2"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
)

// world is a simulated host's clocks, beside the true time.
type world struct {
	*rand.Rand
	// utc is the true time, and wall the system clock's, since 1970. elapsed runs through leap seconds.
	utc, wall, elapsed   time.Duration
	mono, raw, taiOffset time.Duration
	oscillator           float64
	// offline means that no server can be reached.
	offline bool
	// steppedAt is when the time daemon last stepped the clock.
	steppedAt time.Duration
	// leapAt is the midnight of a leap second that is still to come, or 0.
	leapAt time.Duration
}

func newWorld(r *rand.Rand, start time.Time) *world {
	now := time.Duration(start.UnixNano())
	return &world{Rand: r, utc: now, wall: now, mono: time.Hour, raw: time.Hour, taiOffset: 37 * time.Second, oscillator: (r.Float64() - 0.5) * 200e-6}
}

// pass lets time go by, in which the system clock is slewed by gain.
func (w *world) pass(d, gain time.Duration) {
	w.passUnseen(d)
	w.wall += d + gain
	w.mono += d + gain
	w.raw += d + scaled(d, w.oscillator)
}

// passUnseen lets time go by with every clock of the host stopped.
func (w *world) passUnseen(d time.Duration) {
	w.utc += d
	w.elapsed += d
}

func (w *world) instant() sysclock.Instant {
	return sysclock.Instant{TAI: ntp.TAI(w.wall + w.taiOffset), Mono: w.mono, TAIOffset: w.taiOffset}
}

func (w *world) between(least, most float64) float64 { return least + w.Float64()*(most-least) }

func (w *world) upTo(d time.Duration) time.Duration { return scaled(d, w.Float64()) }

func (w *world) oneIn(n int) bool { return w.IntN(n) == 0 }

func (w *world) eitherWay(d time.Duration) time.Duration {
	if w.oneIn(2) {
		return -d
	}
	return d
}

func scaled(d time.Duration, by float64) time.Duration { return time.Duration(float64(d) * by) }

func timestampOf(since1970 time.Duration) ntp.Timestamp {
	return ntp.FromTime(time.Unix(0, int64(since1970)))
}
