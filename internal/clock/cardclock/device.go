// Package cardclock reads a network card's PTP clock, and fits TAI to it. It never sets one.
package cardclock

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
)

// Device is an open PTP hardware clock.
type Device struct {
	fd int
	// methods are the ways to read it, best first, less those that it has refused.
	methods []func(fd int) (reading, error)
}

// reading is the NIC's time, and the system clock's just before and after.
type reading struct{ nic, before, after int64 }

// Sample is one moment on the NIC's clock and on TAI.
type Sample struct {
	NIC         int64
	TAI         ntp.TAI
	Uncertainty time.Duration
}

// Open opens a clock such as /dev/ptp0.
func Open(path string) (*Device, error) {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("opening %s: %w", path, err)
	}
	return newDevice(fd), nil
}

func newDevice(fd int) *Device {
	return &Device{fd: fd, methods: []func(int) (reading, error){readPrecise, readExtended, readPlain}}
}

// Close releases the clock.
func (d *Device) Close() { unix.Close(d.fd) }

// Read compares the two clocks now.
func (d *Device) Read() (Sample, error) {
	r, err := d.read()
	if err != nil {
		return Sample{}, fmt.Errorf("reading the NIC's clock: %w", err)
	}
	half := (r.after - r.before) / 2
	return Sample{NIC: r.nic, TAI: sysclock.Now().FromWall(r.before + half), Uncertainty: time.Duration(half).Abs()}, nil
}

// read takes the best method that works just now. One that the driver lacks is
// not tried again, once another has worked.
func (d *Device) read() (r reading, err error) {
	lacking := 0
	for i, method := range d.methods {
		r, err = method(d.fd)
		if err == nil {
			d.methods = d.methods[lacking:]
			break
		}
		if i == lacking && (errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.ENOTTY) || errors.Is(err, unix.ENODEV)) {
			lacking++
		}
	}
	return r, err
}

// Settle feeds a filter until the clock is seen to run, or says why it does not.
func (d *Device) Settle(f *Filter) (err error) {
	for range 20 {
		var sample Sample
		next := minInterval
		sample, err = d.Read()
		if err == nil {
			_, _, next = f.Add(sample)
			if f.keepsPace(maxSlew) {
				return nil
			}
		}
		time.Sleep(next)
	}
	return cmp.Or(err, errors.New("the NIC's clock does not keep pace with the system clock"))
}

func nanoseconds(t unix.PtpClockTime) int64 { return t.Sec*1e9 + int64(t.Nsec) }

// readPrecise has the hardware latch both clocks at once.
func readPrecise(fd int) (reading, error) {
	o, err := unix.IoctlPtpSysOffsetPrecise(fd)
	if err != nil {
		return reading{}, err
	}
	return reading{nanoseconds(o.Device), nanoseconds(o.Realtime), nanoseconds(o.Realtime)}, nil
}

const tries = 9

// readExtended has the driver read the system clock around the register.
func readExtended(fd int) (reading, error) {
	o, err := unix.IoctlPtpSysOffsetExtended(fd, tries)
	if err != nil {
		return reading{}, err
	}
	return quickest(func(i int) reading {
		return reading{nanoseconds(o.Ts[i][1]), nanoseconds(o.Ts[i][0]), nanoseconds(o.Ts[i][2])}
	}), nil
}

// readPlain reads the system clock around a system call.
func readPlain(fd int) (r reading, err error) {
	r = quickest(func(int) reading {
		var ts unix.Timespec
		before := time.Now()
		err = errors.Join(err, unix.ClockGettime(unix.FdToClockID(fd), &ts))
		return reading{ts.Nano(), before.UnixNano(), time.Now().UnixNano()}
	})
	return r, err
}

func quickest(try func(int) reading) reading {
	best := try(0)
	for i := 1; i < tries; i++ {
		r := try(i)
		if uint64(r.after-r.before) < uint64(best.after-best.before) {
			best = r
		}
	}
	return best
}
