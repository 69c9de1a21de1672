// Package nicclock keeps a card taking timestamps, and tells XDP and the workers how its clock relates to TAI.
package nicclock

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/clock/cardclock"
	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/host/nic"
	"xdpntp/maps"
)

// Follower keeps a NIC stamping, and its clock related to TAI.
type Follower struct {
	name   string
	device *cardclock.Device
	set    *maps.Set
	log    *slog.Logger
	offer  nic.Stamping

	filter cardclock.Filter
	// unread counts the readings, in a row, that failed.
	unread int
	// state is the part of what is published that does not come from the filter.
	state maps.NICClock
}

const (
	// lineLifetime is how long XDP believes the NIC's clock once we stop reading it.
	lineLifetime = time.Second
	// reviewInterval is how often the NIC's settings and speed are read again:
	// ptp4l may narrow the first, and the link may renegotiate.
	reviewInterval = 5 * time.Second
)

// Options says how to use a card's timestamps.
type Options struct {
	Name                           string
	Maps                           *maps.Set
	RXCompensation, TXCompensation time.Duration
}

// Open turns the card's timestamps on, or says why there are none.
func Open(clocks *cardclock.Keeper, o Options, offer nic.Stamping, log *slog.Logger) (_ *Follower, err error) {
	if offer.TXObstacle != "" && offer.RX == nic.StampsNone {
		return nil, errors.New(offer.TXObstacle)
	}
	f := &Follower{name: o.Name, set: o.Maps, log: log, offer: offer}
	f.state.RxCompensationNs, f.state.TxCompensationNs = int32(o.RXCompensation), int32(o.TXCompensation)
	f.device, err = clocks.Open(offer.Device)
	if err != nil {
		return nil, err
	}
	err = f.device.Settle(&f.filter)
	if err == nil {
		err = f.review()
	}
	if err != nil {
		f.device.Close()
		return nil, err
	}
	f.offer.Settle()
	return f, nil
}

// Receives reports whether the card stamps any requests.
func (f *Follower) Receives() bool { return f.state.Rx != 0 }

// ForgoRX says, before Start, that the receive timestamps cannot be read.
func (f *Follower) ForgoRX() { f.offer.RX, f.state.Rx = nic.StampsNone, 0 }

// Close releases a follower that will not be run.
func (f *Follower) Close() { f.device.Close() }

// NoteZeroCopy says, before Start, that transmit timestamps come by AF_XDP.
func (f *Follower) NoteZeroCopy() { f.state.ZeroCopy = 1 }

// Start publishes the card's clock for the first time. Run must follow.
func (f *Follower) Start() {
	f.update()
	f.log.Info("using hardware timestamps", "receive", f.state.Rx != 0, "transmit", f.state.Tx != 0, "zero_copy", f.state.ZeroCopy != 0)
}

func (f *Follower) review() error {
	rx, tx, err := f.offer.Enable(f.name)
	if err != nil {
		return fmt.Errorf("%w (it takes CAP_NET_ADMIN)", err)
	}
	f.state.Rx, f.state.Tx, f.state.ByteTime = coverages[rx], flag(tx), 0
	if speed := nic.Speed(f.name); speed > 0 {
		f.state.ByteTime = uint32(8000 << 8 / speed)
	}
	return nil
}

var coverages = map[nic.Coverage]uint8{nic.StampsAll: bpf.StampsAll, nic.StampsPTP: bpf.StampsPTP}

func flag(b bool) uint8 {
	if b {
		return 1
	}
	return 0
}

// update publishes the line, or that there is none, and returns when to read again.
func (f *Follower) update() time.Duration {
	state := f.state
	sample, err := f.device.Read()
	if err != nil {
		f.unread++
		if f.unread == 5 {
			f.log.Warn("using software timestamps while the NIC's clock cannot be read", "reason", err)
		}
		f.set.PublishNICClock(state)
		return lineLifetime
	}
	f.unread = 0
	line, ok, next := f.filter.Add(sample)
	if ok {
		state.FromNicNs, state.FromTaiNs, state.ExpiresTaiNs = uint64(line.NIC), uint64(line.TAI), uint64(line.TAI.Add(lineLifetime))
		state.Drift, state.UncertaintyNs = int32(line.Drift*(1<<32)), uint32(min(3*line.Uncertainty, time.Millisecond))
	}
	f.set.PublishNICClock(state)
	return next
}

// Run follows the NIC's clock until the context ends, and then releases it.
func (f *Follower) Run(ctx context.Context) error {
	defer f.device.Close()
	defer f.set.PublishNICClock(maps.NICClock{})
	steps, err := sysclock.Steps(ctx)
	if err != nil {
		return err
	}
	review := time.NewTicker(reviewInterval)
	defer review.Stop()
	if !f.offer.Readable() {
		review.Stop()
	}
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-steps:
		case <-time.After(f.update()):
		case <-review.C:
			err := f.review()
			if err != nil && !failing {
				f.log.Warn("the NIC may stop giving timestamps", "reason", err)
			}
			failing = err != nil
		}
	}
}
