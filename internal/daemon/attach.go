package daemon

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"xdpntp/internal/clock"
	"xdpntp/internal/config"
	"xdpntp/internal/hostaddr"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sysclock"
	"xdpntp/loader"
	"xdpntp/maps"
)

// Attach pins the program on the interfaces and publishes the clock once. The
// caller closes the attachments, which leaves the program running.
func Attach(ctx context.Context, c *config.Config, log *slog.Logger) ([]*loader.Attachment, error) {
	if c.XDPMode == config.ModeOff {
		return nil, errors.New("--xdp-mode off leaves nothing to attach; use `xdpntp serve` for the UDP socket alone")
	}
	tracker, err := newTracker(c, 0, log)
	if err != nil {
		return nil, err
	}
	defer tracker.Close()
	options := loaderOptions(c, func() *ntp.Clock { return tracker.Update(ctx) })
	options.Persist = true
	return loader.Attach(c.Interfaces, options)
}

func newTracker(c *config.Config, ownPort uint16, log *slog.Logger) (*clock.Tracker, error) {
	spec, err := clock.ParseSpec(c.Source)
	if err != nil {
		return nil, err
	}
	return clock.NewTracker(spec, c.Holdover, ownPort, log), nil
}

// loaderOptions has each interface's maps filled in before they meet a packet.
func loaderOptions(c *config.Config, state func() *ntp.Clock) loader.Options {
	return loader.Options{
		PinDir: c.PinDir, Mode: loader.Mode(c.XDPMode), Pairs: c.Pairs,
		Prepare: func(a *loader.Attachment) error {
			host, err := hostaddr.Read()
			if err != nil {
				return err
			}
			publish(a.Maps, state())
			a.Maps.Configure(maps.Settings{Port: c.Port, DropControl: c.DropControl})
			return host.Apply(a.Ifindex, a.Maps)
		},
	}
}

func publish(set *maps.Set, state *ntp.Clock) {
	forgetPairsOnJump(set.Pairs(), set.Clock(), state)
	set.PublishClock(state)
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
