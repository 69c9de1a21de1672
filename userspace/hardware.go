package userspace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"xdpntp/internal/nic"
	"xdpntp/internal/phc"
	"xdpntp/internal/sysclock"
	"xdpntp/maps"
)

// hardware keeps a NIC stamping, and its clock related to TAI.
type hardware struct {
	name   string
	device *phc.Device
	set    *maps.Set
	log    *slog.Logger
	// wantRX is whether the program can use receive timestamps.
	wantRX bool

	filter phc.Filter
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

// openHardware turns the NIC's timestamps on, or says why there are none.
func (s *Server) openHardware(o *Interface, name string, offer *nic.Stamping, log *slog.Logger) (_ *hardware, err error) {
	if offer.TXObstacle != "" {
		return nil, errors.New(offer.TXObstacle)
	}
	if offer.Caution != "" && o.Timestamps != Hardware {
		return nil, errors.New(offer.Caution)
	}
	h := &hardware{name: name, set: o.Maps, log: log, wantRX: o.HardwareRX && offer.RXObstacle == ""}
	h.state.RxCompensationNs, h.state.TxCompensationNs = int32(o.RXCompensation), int32(o.TXCompensation)
	if h.device, err = s.clocks.Open(offer.Device); err != nil {
		return nil, err
	}
	if err = h.device.Settle(&h.filter); err == nil {
		err = h.review()
	}
	if err != nil {
		h.device.Close()
		return nil, err
	}
	if h.state.Rx == 0 {
		log.Info("receive timestamps are XDP's own", "reason", cmp.Or(offer.RXObstacle, "the NIC's need native mode and a filter for all packets; if it has those, detach and start again"))
	}
	return h, nil
}

func (h *hardware) review() error {
	rx, tx, err := nic.EnableStamping(h.name, h.wantRX)
	if err != nil {
		return fmt.Errorf("%w (it takes CAP_NET_ADMIN)", err)
	}
	h.state.Rx, h.state.Tx, h.state.ByteTime = flag(rx && h.wantRX), flag(tx), 0
	if speed := nic.Speed(h.name); speed > 0 {
		h.state.ByteTime = uint32(8000 << 8 / speed)
	}
	return nil
}

func flag(b bool) uint8 {
	if b {
		return 1
	}
	return 0
}

// update publishes the line, or that there is none, and returns when to read again.
func (h *hardware) update() time.Duration {
	state := h.state
	sample, err := h.device.Read()
	if err != nil {
		if h.unread++; h.unread == 5 {
			h.log.Warn("using software timestamps while the NIC's clock cannot be read", "reason", err)
		}
		h.set.PublishNICClock(state)
		return lineLifetime
	}
	h.unread = 0
	line, ok, next := h.filter.Add(sample)
	if ok {
		state.FromNicNs, state.FromTaiNs, state.ExpiresTaiNs = uint64(line.NIC), uint64(line.TAI), uint64(line.TAI.Add(lineLifetime))
		state.Drift, state.UncertaintyNs = int32(line.Drift*(1<<32)), uint32(min(3*line.Uncertainty, time.Millisecond))
	}
	h.set.PublishNICClock(state)
	return next
}

// run follows the NIC's clock until the context ends, and then releases it.
func (h *hardware) run(ctx context.Context) error {
	defer h.device.Close()
	defer h.set.PublishNICClock(maps.NICClock{})
	steps, err := sysclock.Steps(ctx)
	if err != nil {
		return err
	}
	review := time.NewTicker(reviewInterval)
	defer review.Stop()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-steps:
		case <-time.After(h.update()):
		case <-review.C:
			err := h.review()
			if err != nil && !failing {
				h.log.Warn("the NIC may stop giving timestamps", "reason", err)
			}
			failing = err != nil
		}
	}
}
