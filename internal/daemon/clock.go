package daemon

import (
	"context"
	"time"

	"xdpntp/internal/clock"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sysclock"
	"xdpntp/maps"
)

func (d *daemon) newTracker() *clock.Tracker {
	var ownPort uint16
	if d.socket != nil {
		ownPort = d.config.Port
	}
	return clock.NewTracker(d.config.SourceSpec(), d.config.Holdover, ownPort, d.log)
}

// startClock publishes the tracker's first state, and then runs it.
func (d *daemon) startClock(first *ntp.Clock) {
	d.publish(first)
	tracker := d.tracker
	d.stopClock = d.start(func(ctx context.Context) error { return tracker.Run(ctx, d.publish) })
}

// changeSource has a new tracker take over from the last, with no gap.
func (d *daemon) changeSource(ctx context.Context) {
	tracker := d.newTracker()
	first := firstState(ctx, tracker)(d.server.Clock())
	if first == nil { // the daemon is stopping
		tracker.Close()
		return
	}
	d.stopClock.stop()
	d.tracker.Close()
	d.tracker = tracker
	d.startClock(first)
}

// changeHoldover keeps the tracker, which may be holding over just now.
func (d *daemon) changeHoldover(ctx context.Context) {
	d.stopClock.stop()
	d.tracker.SetHoldover(d.config.Holdover)
	d.startClock(d.tracker.Update(ctx))
}

func (d *daemon) publish(state *ntp.Clock) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if old := d.server.Clock(); old != nil {
		forgetPairsOnJump(d.shared.Pairs(), old, state)
	}
	d.server.SetClock(state)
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
