// Package sysclock reads the kernel's clocks. It never adjusts one.
package sysclock

import (
	"bufio"
	"fmt"
	"math"
	"os"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"xdpntp/internal/protocol/ntp"
)

// Instant is one moment on all of the kernel's clocks.
type Instant struct {
	TAI ntp.TAI
	// Mono is CLOCK_MONOTONIC as BPF sees it: outside any time namespace.
	Mono time.Duration
	// TAIOffset is CLOCK_TAI − CLOCK_REALTIME, in whole seconds. It is the
	// true TAI − UTC only if someone told the kernel.
	TAIOffset time.Duration
}

// Now reads the clocks.
func Now() Instant {
	const (
		attempts = 8
		together = 100 * time.Microsecond
	)
	for attempt := 1; ; attempt++ {
		wall := time.Now()
		mono := read(unix.CLOCK_MONOTONIC)
		tai := read(unix.CLOCK_TAI)
		apart := tai - time.Duration(wall.UnixNano())
		offset := apart.Round(time.Second)
		if (apart-offset).Abs() < together || attempt == attempts {
			return Instant{TAI: ntp.TAI(tai), Mono: mono - namespaceShift, TAIOffset: offset}
		}
	}
}

// Since works out the instant now from i, which time.Now called then, with no
// system call. It misses a new TAI offset, as a leap second brings; checking it
// against a clock state shows that.
func (i Instant) Since(then, now time.Time) Instant {
	return Instant{TAI: i.FromWall(now.UnixNano()), Mono: i.Mono + now.Sub(then), TAIOffset: i.TAIOffset}
}

// Wall returns the system clock's time.
func (i Instant) Wall() time.Time { return time.Unix(0, int64(i.TAI)-int64(i.TAIOffset)).UTC() }

// FromWall converts a nearby time of the system clock, such as a socket's timestamp.
func (i Instant) FromWall(unixNano int64) ntp.TAI { return ntp.TAI(unixNano).Add(i.TAIOffset) }

// TAIMinusMono is constant until the clock is stepped or the TAI offset is set.
func (i Instant) TAIMinusMono() time.Duration { return time.Duration(i.TAI) - i.Mono }

// SteppedSince reports whether CLOCK_TAI has jumped since an earlier instant.
func (i Instant) SteppedSince(earlier Instant) bool {
	return (i.TAIMinusMono() - earlier.TAIMinusMono()).Abs() > time.Duration(ntp.StepToleranceNs)
}

// Raw reads the oscillator: CLOCK_MONOTONIC_RAW, outside any time namespace.
func Raw() time.Duration { return read(unix.CLOCK_MONOTONIC_RAW) - namespaceShift }

// read cannot fail: the clocks that it is given always exist.
func read(clock uintptr) time.Duration {
	var ts unix.Timespec
	unix.RawSyscallNoError(unix.SYS_CLOCK_GETTIME, clock, uintptr(unsafe.Pointer(&ts)), 0)
	return time.Duration(ts.Nano())
}

// namespaceShift is what a time namespace adds to CLOCK_MONOTONIC.
var namespaceShift = readNamespaceShift()

func readNamespaceShift() time.Duration {
	file, err := os.Open("/proc/self/timens_offsets")
	if err != nil {
		return 0 // a kernel without time namespaces
	}
	defer file.Close()
	for lines := bufio.NewScanner(file); lines.Scan(); {
		var s, ns time.Duration
		_, err = fmt.Sscanf(lines.Text(), "monotonic %d %d", &s, &ns)
		if err == nil {
			return s*time.Second + ns
		}
	}
	return 0
}

// Precision is the time that it takes to read the clock, as a power of two
// seconds, rounded up (RFC 5905 section 7.3).
var Precision = sync.OnceValue(func() int8 {
	least, start := time.Second, time.Now()
	for seen, last := 0, time.Duration(0); seen < 100; {
		now := time.Since(start)
		if now > last {
			least, seen = min(least, now-last), seen+1
		}
		last = now
	}
	return int8(math.Ceil(math.Log2(least.Seconds())))
})

// CoarseLag is how far CLOCK_MONOTONIC_COARSE trails when ticks come on time:
// it advances at a tick, by whole ticks.
var CoarseLag = sync.OnceValue(func() time.Duration {
	tick := unix.Timespec{Nsec: 1e7}
	_ = unix.ClockGetres(unix.CLOCK_MONOTONIC_COARSE, &tick) // else the slowest tick stands
	return 2 * time.Duration(tick.Nano())
})
