package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"

	"xdpntp/internal/clock"
	"xdpntp/internal/config"
	"xdpntp/internal/hostaddr"
	"xdpntp/internal/ntp"
	"xdpntp/loader"
	"xdpntp/maps"
)

// Attach pins the program on the interfaces and publishes the clock once. The
// caller closes the attachments, which leaves the program running.
func Attach(ctx context.Context, c *config.Config, log *slog.Logger) ([]*loader.Attachment, error) {
	if c.XDPMode == config.ModeOff {
		return nil, errors.New("--xdp-mode off leaves nothing to attach; use `xdpntp serve` for the UDP socket alone")
	}
	tracker := clock.NewTracker(c.SourceSpec(), c.Holdover, 0, log)
	defer tracker.Close()
	options := loaderOptions(c, c.Compile(), firstState(ctx, tracker))
	options.Persist, options.Share = true, true
	return loader.Attach(c.Interfaces, options)
}

// stateFunc gives the state to publish in place of an old one, or nil if the context has ended.
type stateFunc func(old *ntp.Clock) *ntp.Clock

// firstState reads a tracker's source when that is first needed.
func firstState(ctx context.Context, tracker *clock.Tracker) stateFunc {
	var state *ntp.Clock
	return func(old *ntp.Clock) *ntp.Clock {
		if state == nil {
			tracker.Inherit(old)
			if read := tracker.Update(ctx); ctx.Err() == nil {
				state = read
			}
		}
		return state
	}
}

// loaderOptions has each interface's maps filled in before they meet a packet.
func loaderOptions(c *config.Config, gate *maps.Gate, state stateFunc) loader.Options {
	return loader.Options{
		PinDir: c.PinDir, Mode: loader.Mode(c.XDPMode), Gate: gate, Sizes: c.Sizes,
		Prepare: func(a *loader.Attachment) error {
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
			return host.Apply(a.Ifindex, a.Maps)
		},
	}
}

// Audience says whom a policy serves. The operator must know: XDP runs before
// the firewall, and before the host daemon's own rules.
func Audience(p *maps.Policy) string {
	list := func(prefixes []netip.Prefix) string {
		const shown = 4
		var texts []string
		for _, prefix := range prefixes[:min(len(prefixes), shown)] {
			texts = append(texts, prefix.String())
		}
		if len(prefixes) > shown {
			texts = append(texts, fmt.Sprintf("%d more", len(prefixes)-shown))
		}
		return strings.Join(texts, ", ")
	}
	who := "everyone"
	if len(p.Allow) > 0 {
		who = "only " + list(p.Allow)
	}
	if len(p.Deny) > 0 {
		who += " except " + list(p.Deny)
	}
	limits := "with no rate limit"
	if p.RateLimit > 0 {
		limits = fmt.Sprintf("at up to %g requests a second each", p.RateLimit)
	}
	if p.MaxReplies > 0 {
		limits += fmt.Sprintf(", and %g a second in all", p.MaxReplies)
	}
	return fmt.Sprintf("serving %s, %s; XDP comes before the firewall and the host daemon's own rules", who, limits)
}
