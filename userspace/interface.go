package userspace

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"xdpntp/internal/nic"
	"xdpntp/maps"
	"xdpntp/userspace/internal/xsk"
)

// Timestamps says whose timestamps to use.
type Timestamps string

// The choices.
const (
	// Auto is the NIC's where it has them.
	Auto Timestamps = "auto"
	// Hardware refuses a NIC that does not stamp what it sends.
	Hardware Timestamps = "hardware"
	// Software leaves the NIC's settings alone.
	Software Timestamps = "software"
)

// Interface is an interface that has the XDP program, and how to serve it.
type Interface struct {
	Ifindex int
	Maps    *maps.Set
	// HardwareRX means that the program can read the NIC's receive timestamps.
	HardwareRX bool

	Timestamps Timestamps
	// ZeroCopy allows AF_XDP's zero-copy mode, where that gives timestamps.
	ZeroCopy bool
	// RXCompensation is taken from hardware receive timestamps, and
	// TXCompensation is added to hardware transmit timestamps.
	RXCompensation, TXCompensation time.Duration
}

// Start gives each of an interface's queues a worker, until the context ends.
// XDP answers for a queue that cannot have one. wait returns once all have stopped.
func (s *Server) Start(ctx context.Context, i Interface, log *slog.Logger) (wait func() error, err error) {
	i.Maps.PublishNICClock(maps.NICClock{})
	var h *hardware
	if i.Timestamps != Software {
		if h, err = s.openHardware(&i, log); err != nil && i.Timestamps == Hardware {
			return nil, fmt.Errorf("no hardware timestamps: %w; use --timestamps auto", err)
		} else if err != nil {
			log.Info("using software timestamps", "reason", err)
		}
	}

	group, ctx := errgroup.WithContext(ctx)
	queues, err := nic.Queues(i.Ifindex)
	for queue := 0; err == nil && queue < queues; queue++ {
		var w *worker
		if w, err = s.newWorker(&i, queue, h); err == nil {
			w.log = log.With("queue", queue)
			group.Go(func() error { return w.run(ctx) })
		}
	}
	if err != nil {
		log.Warn("interleaved requests get basic replies on queues with no worker", "reason", err)
	}
	if h != nil {
		h.update()
		log.Info("using hardware timestamps", "receive", h.state.Rx != 0, "transmit", h.state.Tx != 0, "zero_copy", h.state.ZeroCopy != 0)
		group.Go(func() error { return h.run(ctx) })
	}
	return group.Wait, nil
}

// openQueue binds in zero-copy mode if that is wanted and works, else in copy mode.
func openQueue(ifindex, queue int, h *hardware) (*xsk.Socket, error) {
	if h != nil && h.zeroCopy {
		socket, err := xsk.OpenZeroCopy(ifindex, queue, nic.RingSize(h.name))
		if h.zeroCopy = err == nil; h.zeroCopy {
			h.state.ZeroCopy = 1
			return socket, nil
		}
		h.log.Info("no zero-copy, so transmit timestamps come by a packet socket", "queue", queue, "reason", err)
	}
	return xsk.Open(ifindex, queue)
}
