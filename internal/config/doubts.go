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
	isSpecial := first.IsLoopback() && last.IsLoopback() || first.IsMulticast() && last.IsMulticast() || last.IsUnspecified()
	return !isSpecial
}

// servesAnother reports whether the rules let another host in, in a family that is served. A stretch of
// addresses that is let in starts where a rule starts, or just after one ends.
func (c *Config) servesAnother() bool {
	// Asking the rules goes through them all.
	const mostAsked = 256
	asked := 0
	isServed := func(a netip.Addr) bool {
		sameFamily := func(p netip.Prefix) bool { return p.Addr().Is4() == a.Is4() }
		if !a.IsValid() || !isReachable(netip.PrefixFrom(a, a.BitLen())) || len(c.Addresses) > 0 && !slices.ContainsFunc(c.Addresses, sameFamily) {
			return false
		}
		asked++
		_, allowed := c.Rule(a)
		return allowed
	}
	if isServed(netip.MustParseAddr("1.0.0.0")) || isServed(netip.MustParseAddr("2000::")) {
		return true
	}
	if len(c.Allow) > 0 && !slices.ContainsFunc(c.Allow, isReachable) {
		return false
	}
	for _, rules := range [][]netip.Prefix{c.Allow, c.Deny} {
		for _, p := range rules {
			if asked > mostAsked || isServed(p.Addr()) || isServed(lastOf(p).Next()) {
				return true
			}
		}
	}
	return false
}

func (c *Config) doubtRules() string {
	const exempting = "to exempt an address from `deny` and serve everyone else, add \"all\" to `allow`"
	switch served := c.servesAnother(); {
	case !served && len(c.Allow) > 0:
		return "the rules let no other host in at the addresses that are served, so nobody is served; " + exempting
	case !served:
		return "`deny` leaves no other host at the addresses that are served, so nobody is served"
	case len(c.Allow) == 0:
		return ""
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
