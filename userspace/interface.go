package userspace

import (
	"context"
	"log/slog"
	"time"

	"xdpntp/internal/host/nic"
	"xdpntp/maps"
	"xdpntp/userspace/internal/nicclock"
	"xdpntp/userspace/internal/worker"
)

// Timestamps says whose timestamps to use.
type Timestamps string

// The choices.
const (
	// Auto is the NIC's where it has them.
	Auto Timestamps = "auto"
	// Hardware refuses a NIC that has none, and turns them on whatever that costs.
	Hardware Timestamps = "hardware"
	// Software leaves the NIC's settings alone.
	Software Timestamps = "software"
)

// Relay has the workers' requests go from XDP by way of the tc hook. A loader.Attachment is one.
type Relay = worker.Relay

// Interface is an interface that has the program, and how to serve it.
type Interface struct {
	Ifindex int
	Maps    *maps.Set
	// AtTC means that the program is at the tc hook, and not at XDP's.
	AtTC bool
	// HardwareRX means that the program can read the NIC's receive timestamps.
	HardwareRX bool
	// Relay may be nil. It is for timestamps that the program cannot read.
	Relay Relay
	// PTP means that NTP is served over PTP too.
	PTP bool

	Timestamps Timestamps
	// ZeroCopy asks for AF_XDP's zero-copy mode, where that is safe and the link has carrier.
	ZeroCopy bool
	// RXCompensation is taken from hardware receive timestamps, and
	// TXCompensation is added to hardware transmit timestamps.
	RXCompensation, TXCompensation time.Duration
	// ReplyByRoute has the workers send by the host's routes, with software timestamps.
	ReplyByRoute bool
}

// Start gives each of an interface's queues a worker, until the context ends.
// XDP answers for a queue that cannot have one. wait returns once all have stopped.
func (s *Server) Start(ctx context.Context, i Interface, log *slog.Logger) (wait func() error, err error) {
	return worker.Start(ctx, worker.Interface{
		Options: nicclock.Options{Maps: i.Maps, RXCompensation: i.RXCompensation, TXCompensation: i.TXCompensation},
		Wishes:  nic.Wishes{PTP: i.PTP, Insist: i.Timestamps == Hardware},
		Ifindex: i.Ifindex, AtTC: i.AtTC, HardwareRX: i.HardwareRX, Relay: i.Relay, State: &s.state, Clocks: &s.clocks,
		SoftwareOnly: i.Timestamps == Software, ZeroCopy: i.ZeroCopy, ReplyByRoute: i.ReplyByRoute,
	}, log)
}
