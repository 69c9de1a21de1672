package sock

import (
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// Waiter waits for packets or timestamps on some sockets, or for a context's end.
type Waiter struct {
	fds     []unix.PollFd // the last is an eventfd
	timeout unix.Timespec
	cancel  func() bool
	woken   chan struct{}
}

// NewWaiter watches the sockets until it is closed.
func NewWaiter(ctx context.Context, sockets ...int) (*Waiter, error) {
	event, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("eventfd: %w", err)
	}
	w := &Waiter{woken: make(chan struct{})}
	for _, fd := range append(sockets, event) {
		w.fds = append(w.fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	}
	w.cancel = context.AfterFunc(ctx, func() {
		_, _ = unix.Write(event, binary.NativeEndian.AppendUint64(nil, 1)) // cannot fail: the counter is 0
		close(w.woken)
	})
	return w, nil
}

// Wait returns when there is something to read, at the timeout, or early. It
// reports whether it is worth looking for transmit timestamps: some have come,
// or nothing has.
func (w *Waiter) Wait(timeout time.Duration) (stamps bool) {
	w.timeout = unix.NsecToTimespec(max(timeout, 0).Nanoseconds())
	ready, _ := unix.Ppoll(w.fds, &w.timeout, nil) // a signal is an early return
	for _, fd := range w.fds {
		stamps = stamps || fd.Revents&unix.POLLERR != 0
	}
	return stamps || ready <= 0
}

// Close releases the waiter, but not the sockets.
func (w *Waiter) Close() {
	if !w.cancel() {
		<-w.woken
	}
	unix.Close(int(w.fds[len(w.fds)-1].Fd))
}
