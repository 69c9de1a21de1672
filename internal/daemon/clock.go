package daemon

import (
	"context"
	"time"

	"xdpntp/internal/clock"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sysclock"
	"xdpntp/maps"
)

func (d *daemon) clockOptions() clock.Options {
	c := d.config
	options := clock.Options{Holdover: c.Holdover, PreferUDP: c.User != "", Confirm: c.ConfirmSteps, Store: &d.memo}
	if d.socket != nil {
		options.OwnPort = c.Port
	}
	return options
}

// startClock publishes the tracker's first state, and then runs it.
func (d *daemon) startClock(first *ntp.Clock) {
	d.publish(first)
	tracker := d.tracker
	d.stopClock = d.start(func(ctx context.Context) error { return tracker.Run(ctx, d.publish) })
}

// reconfigureClock keeps the tracker, which may be holding over or suspicious just now.
func (d *daemon) reconfigureClock(ctx context.Context) {
	d.stopClock.stop()
	d.tracker.Reconfigure(d.config.SourceSpec(), d.clockOptions())
	d.startClock(d.tracker.Update(ctx))
}

func (d *daemon) publish(state *ntp.Clock) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if old := d.server.Clock(); old != nil {
		forgetPairsOnJump(d.shared.Pairs(), old, state)
		defer forgetPairsOnJump(d.shared.Pairs(), old, state) // and those that were saved meanwhile
	}
	d.server.SetClock(state)
	d.server.UseTables(d.shared)
	for _, s := range d.served {
		s.Maps.PublishClock(state)
	}
	d.published = time.Now()
}

// forgetPairsOnJump clears the pairs if served time is about to jump: they are
// from a time that we no longer stand by.
func forgetPairsOnJump(pairs *maps.Pairs, old, next *ntp.Clock) {
	const jump = 10 * time.Millisecond
	if old.ExpiresTaiNs == 0 {
		return // nothing has been served
	}
	mono := sysclock.Now().Mono
	at := func(c *ntp.Clock) ntp.Timestamp { return c.Time(ntp.TAI(c.TaiMinusMonoNs).Add(mono)) }
	if at(next).Sub(at(old)).Abs() > jump {
		pairs.Clear()
	}
}
