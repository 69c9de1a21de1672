package sysclock

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/protocol/ntp"
)

// Discipline is what a time daemon has told the kernel.
type Discipline struct {
	Synchronised bool
	MaxError     time.Duration
	// Remaining is the offset that the kernel has yet to slew out.
	Remaining time.Duration
	// Leap is the leap second that the kernel will make at the next midnight.
	Leap ntp.Leap
	// Leaping means that it is making one about now.
	Leaping bool
}

// ReadDiscipline asks adjtimex, changing nothing.
func ReadDiscipline() (Discipline, error) {
	var tx unix.Timex
	state, err := unix.Adjtimex(&tx)
	if err != nil {
		return Discipline{}, fmt.Errorf("adjtimex: %w", err)
	}
	d := Discipline{Synchronised: state != unix.TIME_ERROR, MaxError: time.Duration(tx.Maxerror) * time.Microsecond}
	d.Remaining = time.Duration(tx.Offset)
	if tx.Status&unix.STA_NANO == 0 {
		d.Remaining *= time.Microsecond
	}

	const day, margin = 86400, 2
	d.Leaping = tx.Status&(unix.STA_INS|unix.STA_DEL) != 0 && (tx.Time.Sec+margin)%day < 2*margin

	// The flags stay set after the leap. The state tells, but TIME_ERROR hides
	// it, and then only the date can.
	spent := state == unix.TIME_OOP || state == unix.TIME_WAIT ||
		state == unix.TIME_ERROR && time.Unix(tx.Time.Sec, 0).UTC().AddDate(0, 0, 1).Day() != 1
	switch {
	case spent:
	case tx.Status&unix.STA_INS != 0:
		d.Leap = ntp.LeapInsert
	case tx.Status&unix.STA_DEL != 0:
		d.Leap = ntp.LeapDelete
	}
	return d, nil
}

// Steps signals each step of the system clock until the context ends. A new
// TAI offset is not signalled: the kernel tells nobody.
func Steps(ctx context.Context) (<-chan struct{}, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_REALTIME, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("timerfd_create: %w", err)
	}
	timer := os.NewFile(uintptr(fd), "clock steps")
	never := unix.ItimerSpec{Value: unix.NsecToTimespec(math.MaxInt64)}
	err = unix.TimerfdSettime(fd, unix.TFD_TIMER_ABSTIME|unix.TFD_TIMER_CANCEL_ON_SET, &never, nil)
	if err != nil {
		timer.Close()
		return nil, fmt.Errorf("timerfd_settime: %w", err)
	}
	context.AfterFunc(ctx, func() { timer.Close() })

	steps := make(chan struct{}, 1)
	go func() {
		for {
			_, err := timer.Read(make([]byte, 8))
			if !errors.Is(err, unix.ECANCELED) {
				return
			}
			select {
			case steps <- struct{}{}:
			default:
			}
		}
	}()
	return steps, nil
}
