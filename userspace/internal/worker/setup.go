package worker

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"

	"xdpntp/internal/clock/cardclock"
	"xdpntp/internal/host/nic"
	"xdpntp/maps"
	"xdpntp/userspace/internal/intake"
	"xdpntp/userspace/internal/nicclock"
	"xdpntp/userspace/internal/serving"
	"xdpntp/userspace/internal/stamp"
)

// Relay has the workers' requests go from XDP by way of the tc hook.
type Relay interface {
	StartRelay() (stop func(), err error)
}

// Interface is one that has the program, and how to serve it.
type Interface struct {
	nicclock.Options
	Ifindex int
	State   *serving.State
	Clocks  *cardclock.Keeper
	nic.Wishes
	// AtTC means that the program is at the tc hook, and HardwareRX that it can read receive timestamps.
	AtTC, HardwareRX bool
	// Relay may be nil.
	Relay Relay
	// SoftwareOnly leaves the card's timestamps alone.
	SoftwareOnly, ZeroCopy, ReplyByRoute bool
}

// interfaceSetup is what an interface's workers have in common.
type interfaceSetup struct {
	*Interface
	log *slog.Logger
	// Requests come by way, and replies leave by path.
	way  intake.Way
	path stamp.Path
	// software is the kind of software transmit timestamp that the driver allows.
	software stamp.Kind
	// hardware is nil for software timestamps, and pacer unless the NIC takes few at a time.
	hardware   *nicclock.Follower
	pacer      *pacer
	hardwareTX bool
	// stopRelay is nil if there is no relay.
	stopRelay func()
}

// Start gives each of an interface's queues a worker, until the context ends.
// XDP answers for a queue that cannot have one. wait returns once all have stopped.
func Start(ctx context.Context, i Interface, log *slog.Logger) (wait func() error, err error) {
	i.Maps.PublishNICClock(maps.NICClock{})
	iface, err := netlink.LinkByIndex(i.Ifindex)
	if err != nil {
		log.Warn("there are no workers", "reason", err)
		return func() error { return nil }, nil
	}
	setup, err := setUp(&i, iface, log)
	if err != nil {
		return nil, err
	}
	group, ctx := errgroup.WithContext(ctx)
	queues, _ := nic.Queues(i.Ifindex) // an interface that is gone has none
	i.Maps.ExpectWorkers(queues)
	i.Maps.NoteRelayed(setup.stopRelay != nil)
	all := make([]int, queues)
	for queue := range all {
		all[queue] = queue
	}
	failed, err := setup.startWorkers(ctx, group, all)
	if err != nil {
		log.Warn("some queues have no worker, and are tried again; meanwhile XDP or the UDP socket answers", "reason", err)
		setup.way = setup.chooseWay(iface, false, false)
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
	if setup.stopRelay == nil {
		return group.Wait, nil
	}
	return func() error {
		defer setup.stopRelay()
		return group.Wait()
	}, nil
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
func setUp(i *Interface, iface netlink.Link, log *slog.Logger) (*interfaceSetup, error) {
	i.Name = iface.Attrs().Name
	vrfOf := func(vlan maps.VLAN) uint32 { return i.State.VRF(serving.Arrival{Ifindex: i.Ifindex, VLAN: vlan}) }
	setup := &interfaceSetup{Interface: i, log: log, software: stamp.Software, path: stamp.PathFor(iface, i.ReplyByRoute, vrfOf)}
	offer := i.Stamping(iface)
	err := setup.chooseTimestamps(iface, offer)
	setup.way = setup.chooseWay(iface, i.ZeroCopy, setup.hardwareTX && offer.ZeroCopyTX)
	switch {
	case err != nil && i.Insist:
		return nil, fmt.Errorf("no hardware timestamps: %w; use --timestamps auto", err)
	case err != nil:
		log.Info("using software timestamps", "reason", err)
	}
	return setup, nil
}

func (setup *interfaceSetup) chooseWay(iface netlink.Link, zeroCopy, sends bool) intake.Way {
	if setup.AtTC || setup.stopRelay != nil {
		return intake.Ring{Maps: setup.Maps}
	}
	return &intake.AFXDP{Maps: setup.Maps, Interface: iface, Log: setup.log, ZeroCopy: zeroCopy, Sends: sends}
}
