package daemon

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"

	"xdpntp/internal/config"
	"xdpntp/internal/host/nic"
	"xdpntp/internal/report/check"
	"xdpntp/maps"
)

func whom(p *maps.Policy) string {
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
	if len(p.Addresses) > 0 {
		who += ", at " + list(p.Addresses)
	}
	return who
}

// Audience says whom a policy serves. The operator must know: XDP runs before
// the firewall, and before the time daemon's own rules.
func Audience(p *maps.Policy) string {
	limits := "with no rate limit"
	if p.RateLimit > 0 {
		limits = fmt.Sprintf("at up to %g requests a second each", p.RateLimit)
	}
	if p.MaxReplies > 0 {
		limits += fmt.Sprintf(", and %g a second in all", p.MaxReplies)
	}
	return fmt.Sprintf("serving %s, %s; XDP comes before the firewall and the time daemon's own rules", whom(p), limits)
}

// hazards finds what on this host would keep replies from their clients, or requests from their server.
func hazards(c *config.Config) []check.Finding {
	present, _ := presentInterfaces(c.Interfaces) // a missing one has its own warning
	interfaces, _ := nic.Resolve(present)
	if c.XDPMode == config.ModeOff {
		interfaces = nil
	}
	return check.Hazards(interfaces, c)
}

// warnOfSettings logs what is not likely to be as the operator wants it.
func warnOfSettings(c *config.Config, log *slog.Logger) {
	for _, warning := range slices.Concat(c.Overridden, c.Warnings) {
		log.Warn(warning)
	}
	for _, f := range hazards(c) {
		if f.Interface == "" {
			log.Warn(f.Detail)
		} else {
			log.Warn(f.Detail, "interface", f.Interface)
		}
	}
}
