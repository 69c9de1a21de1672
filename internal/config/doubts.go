package config

import (
	"fmt"
	"net/netip"
	"slices"

	"xdpntp/internal/protocol/nts"
)

// doubts returns warnings of settings that are valid, and unlikely to be what was meant.
func (c *Config) doubts() (warnings []string) {
	if warning := c.doubtRules(); warning != "" {
		warnings = append(warnings, warning)
	}
	if len(c.Addresses) > 0 && !slices.ContainsFunc(c.Addresses, isReachable) {
		warnings = append(warnings, "`address` has none that another host can ask, so nobody else is served")
	}
	if len(c.NTSCerts) == 0 {
		return warnings
	}
	switch aeads := c.AEADs(); {
	case !slices.Contains(aeads, nts.SIV256):
		warnings = append(warnings, "`nts-aeads` lacks 15, which is the only algorithm that every NTS client has")
	case c.NTSPoolTokens != "" && nts.ForPools(aeads) != nts.SIV256:
		warnings = append(warnings, "an NTS pool is offered only one algorithm, and that is not 15, which every client has; put 15 before 17 in `nts-aeads`")
	}
	return warnings
}

// isReachable reports whether a prefix has addresses that packets between hosts can have.
func isReachable(p netip.Prefix) bool {
	first, last := p.Addr(), lastOf(p)
	return !(first.IsLoopback() && last.IsLoopback() || first.IsMulticast() && last.IsMulticast() || last.IsUnspecified())
}

func (c *Config) doubtRules() string {
	if len(c.Allow) == 0 {
		everything := func(family string) bool { return slices.Contains(c.Deny, netip.MustParsePrefix(family)) }
		if everything("0.0.0.0/0") && everything("::/0") {
			return "`deny` has every address, and there is no `allow` rule, so nobody is served"
		}
		return ""
	}
	allowed := make(map[netip.Prefix]bool)
	for _, p := range c.Allow {
		if isReachable(p) {
			allowed[p] = true
		}
	}
	for _, p := range c.Deny {
		delete(allowed, p)
	}
	const exempting = "to exempt an address from `deny` and serve everyone else, add \"all\" to `allow`"
	if len(allowed) == 0 {
		return "`allow` lets no other host in, so nobody is served; " + exempting
	}
	if slices.ContainsFunc(c.Allow, isNetwork) {
		return ""
	}
	// Someone who writes such a rule expects the addresses around it to be served.
	needless := func(p netip.Prefix) bool { return p.Bits() > 0 }
	if i := slices.IndexFunc(c.Deny, needless); i >= 0 {
		return fmt.Sprintf("only the addresses in `allow` are served, so denying %s shuts out nobody more; %s", c.Deny[i], exempting)
	}
	return ""
}

func isNetwork(p netip.Prefix) bool { return !p.IsSingleIP() && isReachable(p) }
