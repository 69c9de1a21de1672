package check

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"xdpntp/internal/config"
	"xdpntp/internal/host/hostaddr"
	"xdpntp/internal/host/nat"
	"xdpntp/maps"
)

// NoFilter says what is lost without the netfilter program.
const NoFilter = "no filter: requests that XDP cannot judge, such as fragments, reach the time daemon under its own rules only"

// Hazards finds the NAT rules and routes that XDP would go round, and a list of
// addresses that leaves nothing to serve.
func Hazards(interfaces []netlink.Link, c *config.Config) (findings []Finding) {
	host, err := hostaddr.Read()
	if err != nil {
		return nil // serving needs the same, and says so
	}
	gate := (&maps.Policy{Addresses: c.Addresses}).Compile()
	unserved := func(a netip.Addr) bool { return !gate.Serves(a) || a.IsLinkLocalUnicast() }
	rules, _ := nat.Read() // a kernel without nftables has none
	for _, iface := range interfaces {
		add := func(topic, detail string) {
			findings = append(findings, Finding{Interface: iface.Attrs().Name, Topic: topic, Result: Limited, Detail: detail})
		}
		devices := host.FedBy(iface.Attrs().Index)
		near, far := host.Addresses(iface.Attrs().Index)
		all := slices.Concat(near, far)
		if len(c.Addresses) > 0 && !slices.ContainsFunc(all, gate.Serves) {
			add("address", "--address names none of this host's addresses, so XDP answers nothing")
		}
		for _, detail := range diversions(rules, slices.DeleteFunc(all, unserved), devices, c.Port) {
			add("nat", detail)
		}
		if c.ReplyByRoute {
			continue
		}
		for _, detail := range otherUplinks(slices.DeleteFunc(near, unserved), devices) {
			add("route", detail)
		}
	}
	return findings
}

// diversions describes each NAT rule that sends the port elsewhere, at any of some addresses.
func diversions(rules *nat.Rules, addresses []netip.Addr, devices []netlink.Link, port uint16) (details []string) {
	var names []string
	for _, device := range devices {
		names = append(names, device.Attrs().Name)
	}
	seen := make(map[string]bool)
	for _, address := range addresses {
		rule := rules.Diverting(netip.AddrPortFrom(address, port), names)
		if rule != "" && !seen[rule] {
			seen[rule] = true
			details = append(details, fmt.Sprintf("NAT sends UDP port %d at %s elsewhere (%s), but XDP comes first and answers in its place; "+
				"remove that rule, or leave the address out with --address", port, address, rule))
		}
	}
	return details
}

// otherUplinks describes the routes to distant clients that leave by none of some devices.
func otherUplinks(addresses []netip.Addr, devices []netlink.Link) (details []string) {
	warned := make(map[bool]bool) // by family
	for _, address := range addresses {
		// The kernel is only asked the way to a documentation address. Nothing is sent.
		distant := netip.MustParseAddr("2001:db8:ffff:ffff::1")
		if address.Is4() {
			distant = netip.MustParseAddr("203.0.113.255")
		}
		routes, err := netlink.RouteGetWithOptions(distant.AsSlice(), &netlink.RouteGetOptions{SrcAddr: address.AsSlice()})
		if err != nil || len(routes) == 0 || warned[address.Is4()] {
			continue
		}
		uplink, err := netlink.LinkByIndex(routes[0].LinkIndex)
		if err != nil || slices.ContainsFunc(devices, func(d netlink.Link) bool { return d.Attrs().Index == routes[0].LinkIndex }) {
			continue
		}
		warned[address.Is4()] = true
		details = append(details, fmt.Sprintf("the default route from %s leaves by %s, but replies leave by the way that their requests came; "+
			"if they never arrive, use --reply-path route, and exempt them from connection tracking", address, uplink.Attrs().Name))
	}
	return details
}
