package worker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"

	"xdpntp/internal/host/nic"
	"xdpntp/internal/host/phc"
	"xdpntp/maps"
	"xdpntp/userspace/internal/nicclock"
	"xdpntp/userspace/internal/serving"
	"xdpntp/userspace/internal/stamp"
	"xdpntp/userspace/internal/xsk"
)

// Interface is one that has the XDP program, and how to serve it.
type Interface struct {
	nicclock.Options
	Ifindex int
	State   *serving.State
	Clocks  *phc.Keeper
	// SoftwareOnly leaves the card's timestamps alone.
	SoftwareOnly, ZeroCopy, ReplyByRoute bool
}

// interfaceSetup is what an interface's workers have in common.
type interfaceSetup struct {
	*Interface
	log *slog.Logger
	// software is the kind of software transmit timestamp that the driver allows.
	software stamp.Kind
	// hardware is nil for software timestamps, and pacer unless the NIC takes few at a time.
	hardware *nicclock.Follower
	pacer    *pacer
	// zeroCopy is Interface.ZeroCopy until that fails. zeroCopyTX means that it gives timestamps.
	zeroCopy, zeroCopyTX bool
}

// Start gives each of an interface's queues a worker, until the context ends.
// XDP answers for a queue that cannot have one. wait returns once all have stopped.
func Start(ctx context.Context, i Interface, log *slog.Logger) (wait func() error, err error) {
	i.Maps.PublishNICClock(maps.NICClock{})
	setup, err := setUp(&i, log)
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
	failed, err := setup.startWorkers(ctx, group, all)
	if err != nil {
		log.Warn("some queues have no worker, and are tried again; meanwhile XDP or the UDP socket answers", "reason", err)
		setup.zeroCopy = false
		group.Go(func() error {
			setup.retryWorkers(ctx, group, failed)
			return nil
		})
	}
	if setup.pacer != nil {
		group.Go(func() error { return setup.pacer.run(ctx) })
	}
	if setup.hardware != nil {
		setup.hardware.Start()
		group.Go(func() error { return setup.hardware.Run(ctx) })
	}
	return group.Wait, nil
}

// startWorkers returns the queues that it failed on, and why for the first.
func (setup *interfaceSetup) startWorkers(ctx context.Context, group *errgroup.Group, queues []int) (failed []int, first error) {
	for _, queue := range queues {
		w, err := setup.newWorker(queue)
		if err != nil {
			failed = append(failed, queue)
			first = cmp.Or(first, err)
			continue
		}
		group.Go(func() error { return w.run(ctx) })
	}
	return failed, first
}

func (setup *interfaceSetup) retryWorkers(ctx context.Context, group *errgroup.Group, queues []int) {
	for pause := time.Second; len(queues) > 0; pause = min(2*pause, 30*time.Second) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		queues, _ = setup.startWorkers(ctx, group, queues) // the reason has been logged, and status shows the lack
	}
	setup.log.Info("every queue has its worker now")
}

// setUp fails only if hardware timestamps are insisted on, and there are none.
func setUp(i *Interface, log *slog.Logger) (*interfaceSetup, error) {
	setup := &interfaceSetup{Interface: i, log: log, software: stamp.Software}
	iface, err := netlink.LinkByIndex(i.Ifindex)
	if err == nil {
		setup.Name = iface.Attrs().Name
		setup.chooseZeroCopy(iface)
		err = setup.chooseTimestamps(nic.ReadStamping(iface))
	}
	switch {
	case err != nil && i.Insist:
		return nil, fmt.Errorf("no hardware timestamps: %w; use --timestamps auto", err)
	case err != nil:
		log.Info("using software timestamps", "reason", err)
	}
	return setup, nil
}

// chooseTimestamps says why there are no hardware ones, if they are wanted.
func (setup *interfaceSetup) chooseTimestamps(offer nic.Stamping) (err error) {
	if offer.NoSoftwareTX {
		setup.software = stamp.Queued
	}
	if setup.SoftwareOnly {
		return nil
	}
	if setup.ReplyByRoute {
		return errors.New("replies that follow the host's routes may leave by any card")
	}
	h, err := nicclock.Open(setup.Clocks, setup.Options, &offer, setup.log)
	if err != nil {
		return err
	}
	if offer.TXSlots > 0 {
		setup.pacer, err = setup.newPacer(offer.TXSlots)
		if err != nil {
			h.Close()
			return err
		}
	}
	setup.hardware, setup.zeroCopyTX = h, offer.ZeroCopyTX
	return nil
}

func (setup *interfaceSetup) chooseZeroCopy(iface netlink.Link) {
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
func (setup *interfaceSetup) openQueue(queue int) (*xsk.Socket, error) {
	// Without carrier, stmmac fails the bind but keeps the memory, which is then freed.
	if setup.zeroCopy && !nic.HasCarrier(setup.Ifindex) {
		setup.zeroCopy = false
		setup.log.Info("no zero-copy while the link has no carrier")
	}
	if setup.zeroCopy {
		socket, err := xsk.OpenZeroCopy(setup.Ifindex, queue, nic.RingSize(setup.Name), setup.zeroCopyTX)
		if err == nil {
			return socket, nil
		}
		setup.zeroCopy = false
		setup.log.Warn("zero-copy is refused", "queue", queue, "reason", err)
	}
	return xsk.Open(setup.Ifindex, queue)
}
