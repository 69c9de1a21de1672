package userspace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"

	"xdpntp/internal/nic"
	"xdpntp/maps"
	"xdpntp/userspace/internal/stamp"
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
	// ZeroCopy asks for AF_XDP's zero-copy mode, where that is safe and the link has carrier.
	ZeroCopy bool
	// RXCompensation is taken from hardware receive timestamps, and
	// TXCompensation is added to hardware transmit timestamps.
	RXCompensation, TXCompensation time.Duration
	// ReplyByRoute has the workers send by the host's routes, with software timestamps.
	ReplyByRoute bool
}

// workerSetup is what an interface's workers have in common.
type workerSetup struct {
	*Interface
	name string
	log  *slog.Logger
	// software is the kind of software transmit timestamp that the driver allows.
	software stamp.Kind
	// hardware is nil for software timestamps, and pacer unless the NIC takes few at a time.
	hardware *hardware
	pacer    *pacer
	// zeroCopy is Interface.ZeroCopy until that fails. zeroCopyTX means that it gives timestamps.
	zeroCopy, zeroCopyTX bool
}

// Start gives each of an interface's queues a worker, until the context ends.
// XDP answers for a queue that cannot have one. wait returns once all have stopped.
func (s *Server) Start(ctx context.Context, i Interface, log *slog.Logger) (wait func() error, err error) {
	i.Maps.PublishNICClock(maps.NICClock{})
	setup, err := s.setUpWorkers(&i, log)
	if err != nil {
		return nil, err
	}
	group, ctx := errgroup.WithContext(ctx)
	queues, _ := nic.Queues(i.Ifindex) // an interface that is gone has none
	i.Maps.ExpectWorkers(queues)
	all := make([]int, queues)
	for queue := range all {
		all[queue] = queue
	}
	failed, err := s.startWorkers(ctx, group, setup, all)
	if err != nil {
		log.Warn("some queues have no worker, and are tried again; meanwhile XDP or the UDP socket answers", "reason", err)
		setup.zeroCopy = false
		group.Go(func() error {
			s.retryWorkers(ctx, group, setup, failed)
			return nil
		})
	}
	if setup.pacer != nil {
		group.Go(func() error { return setup.pacer.run(ctx) })
	}
	if h := setup.hardware; h != nil {
		h.update()
		log.Info("using hardware timestamps", "receive", h.state.Rx != 0, "transmit", h.state.Tx != 0, "zero_copy", h.state.ZeroCopy != 0)
		group.Go(func() error { return h.run(ctx) })
	}
	return group.Wait, nil
}

// startWorkers returns the queues that it failed on, and why for the first.
func (s *Server) startWorkers(ctx context.Context, group *errgroup.Group, setup *workerSetup, queues []int) (failed []int, first error) {
	for _, queue := range queues {
		w, err := s.newWorker(setup, queue)
		if err != nil {
			failed = append(failed, queue)
			first = cmp.Or(first, err)
			continue
		}
		group.Go(func() error { return w.run(ctx) })
	}
	return failed, first
}

func (s *Server) retryWorkers(ctx context.Context, group *errgroup.Group, setup *workerSetup, queues []int) {
	for pause := time.Second; len(queues) > 0; pause = min(2*pause, 30*time.Second) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		queues, _ = s.startWorkers(ctx, group, setup, queues) // the reason has been logged, and status shows the lack
	}
	setup.log.Info("every queue has its worker now")
}

// setUpWorkers fails only if hardware timestamps are insisted on, and there are none.
func (s *Server) setUpWorkers(i *Interface, log *slog.Logger) (*workerSetup, error) {
	setup := &workerSetup{Interface: i, log: log, software: stamp.Software}
	iface, err := netlink.LinkByIndex(i.Ifindex)
	if err == nil {
		setup.name = iface.Attrs().Name
		setup.chooseZeroCopy(iface)
		err = s.chooseTimestamps(setup, nic.ReadStamping(iface))
	}
	switch {
	case err != nil && i.Timestamps == Hardware:
		return nil, fmt.Errorf("no hardware timestamps: %w; use --timestamps auto", err)
	case err != nil:
		log.Info("using software timestamps", "reason", err)
	}
	return setup, nil
}

// chooseTimestamps says why there are no hardware ones, if they are wanted.
func (s *Server) chooseTimestamps(setup *workerSetup, offer nic.Stamping) (err error) {
	if offer.NoSoftwareTX {
		setup.software = stamp.Queued
	}
	if setup.Timestamps == Software {
		return nil
	}
	if setup.ReplyByRoute {
		return errors.New("replies that follow the host's routes may leave by any card")
	}
	h, err := s.openHardware(setup.Interface, setup.name, &offer, setup.log)
	if err != nil {
		return err
	}
	if offer.TXSlots > 0 {
		setup.pacer, err = s.newPacer(setup, offer.TXSlots)
		if err != nil {
			h.device.Close()
			return err
		}
	}
	setup.hardware, setup.zeroCopyTX = h, offer.ZeroCopyTX
	return nil
}

func (setup *workerSetup) chooseZeroCopy(iface netlink.Link) {
	if !setup.ZeroCopy {
		return
	}
	obstacle := nic.ZeroCopyObstacle(iface)
	setup.zeroCopy = obstacle == ""
	if !setup.zeroCopy {
		setup.log.Warn("zero-copy is refused", "reason", obstacle)
	}
}

// openQueue binds in zero-copy mode if that is wanted and works, else in copy mode.
func (setup *workerSetup) openQueue(queue int) (*xsk.Socket, error) {
	// Without carrier, stmmac fails the bind but keeps the memory, which is then freed.
	if setup.zeroCopy && !nic.HasCarrier(setup.Ifindex) {
		setup.zeroCopy = false
		setup.log.Info("no zero-copy while the link has no carrier")
	}
	if setup.zeroCopy {
		socket, err := xsk.OpenZeroCopy(setup.Ifindex, queue, nic.RingSize(setup.name), setup.zeroCopyTX)
		if err == nil {
			return socket, nil
		}
		setup.zeroCopy = false
		setup.log.Warn("zero-copy is refused", "queue", queue, "reason", err)
	}
	return xsk.Open(setup.Ifindex, queue)
}
