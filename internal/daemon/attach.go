package daemon

import (
	"context"
	"errors"
	"log/slog"

	"xdpntp/internal/clock"
	"xdpntp/internal/clock/memo"
	"xdpntp/internal/config"
	"xdpntp/internal/host/hostaddr"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/loader"
	"xdpntp/maps"
	"xdpntp/userspace"
)

// Attach pins the program on the interfaces and publishes the clock once. The
// caller closes the attachments, which leaves the program running.
func Attach(ctx context.Context, c *config.Config, log *slog.Logger) ([]*loader.Attachment, error) {
	if c.XDPMode == config.ModeOff {
		return nil, errors.New("--xdp-mode off leaves nothing to attach; use `xdpntp serve` for the UDP socket alone")
	}
	warnOfHazards(c, log)
	store := new(memo.Memo)
	defer store.Close()
	tracker := clock.NewTracker(c.SourceSpec(), clock.Options{Holdover: c.Holdover, Confirm: c.ConfirmSteps, Store: store}, log)
	defer tracker.Close()
	options := loaderOptions(c, c.PinDir, c.Compile(), store, firstState(ctx, tracker, tracker.Settle))
	options.Persist, options.Share = true, true
	return loader.Attach(c.Interfaces, options)
}

// stateFunc gives the state to publish in place of an old one, or nil if the context has ended.
type stateFunc func(old *ntp.Clock) *ntp.Clock

// firstState has a tracker read its source when that is first needed.
func firstState(ctx context.Context, tracker *clock.Tracker, read func(context.Context) *ntp.Clock) stateFunc {
	var state *ntp.Clock
	return func(old *ntp.Clock) *ntp.Clock {
		if state != nil {
			return state
		}
		tracker.Inherit(old)
		state = read(ctx)
		if ctx.Err() != nil {
			state = nil
		}
		return state
	}
}

// loaderOptions has each interface's maps filled in before they meet a packet.
func loaderOptions(c *config.Config, pinDir string, gate *maps.Gate, store *memo.Memo, state stateFunc) loader.Options {
	return loader.Options{
		PinDir: pinDir, Mode: loader.Mode(c.XDPMode), Gate: gate, Sizes: c.Sizes,
		HardwareRX: c.Timestamps != string(userspace.Software),
		Prepare: func(a *loader.Attachment) error {
			if pinDir != "" {
				err := store.Pin(pinDir)
				if err != nil {
					return err
				}
			}
			host, err := hostaddr.Read()
			if err != nil {
				return err
			}
			next := state(a.Maps.Clock())
			if next == nil {
				return context.Canceled
			}
			forgetPairsOnJump(a.Maps.Pairs(), a.Maps.Clock(), next)
			a.Maps.PublishClock(next)
			return host.Apply(a.Ifindex, a.Maps, gate.Serves)
		},
	}
}
