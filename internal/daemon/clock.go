package daemon

import (
	"context"
	"time"

	"xdpntp/internal/clock"
	"xdpntp/internal/config"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sysclock"
	"xdpntp/maps"
)

// newTracker is a tracker that is not running yet.
type newTracker struct {
	tracker *clock.Tracker
	// state is its first, read when that is first needed.
	state stateFunc
}

func (d *daemon) newClock(ctx context.Context, c *config.Config) *newTracker {
	var ownPort uint16
	if d.socket != nil {
		ownPort = c.Port
	}
	tracker := clock.NewTracker(c.SourceSpec(), c.Holdover, ownPort, d.log)
	return &newTracker{tracker, firstState(ctx, tracker)}
}

// abandon releases the tracker, unless it was started.
func (n *newTracker) abandon() {
	if n.tracker != nil {
		n.tracker.Close()
	}
}

// startClock has a tracker take over from the last, with no gap.
func (d *daemon) startClock(n *newTracker) {
	state, tracker := n.state(new(ntp.Clock)), n.tracker
	if state == nil {
		return // the daemon is stopping
	}
	n.tracker = nil
	d.stopClock.stop()
	d.publish(state)
	d.stopClock = d.start(func(ctx context.Context) error {
		defer tracker.Close()
		return tracker.Run(ctx, d.publish)
	})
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
