package check

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"xdpntp/internal/config"
	"xdpntp/internal/host/hostaddr"
	"xdpntp/internal/host/nat"
	"xdpntp/internal/host/nic"
	"xdpntp/internal/places"
	"xdpntp/loader"
	"xdpntp/maps"
)

// NoFilter says what is lost without the netfilter program.
const NoFilter = "no filter: requests that XDP cannot judge, such as fragments, reach the time daemon under its own rules only"

// Hazards finds the NAT rules, tc filters and routes that the program would bypass, and a list of
// addresses that leaves nothing to serve.
func Hazards(interfaces []netlink.Link, c *config.Config) (findings []Finding) {
	host, err := hostaddr.Read()
	if err != nil {
		return nil // serving needs the same, and says so
	}
	gate := (&maps.Policy{Port: c.Port, Addresses: c.Addresses}).Compile()
	serves := places.ServedBy(gate, host)
	if len(c.Addresses) > 0 && !slices.ContainsFunc(host.Addresses(), func(a hostaddr.Address) bool { return serves(a.Addr()) }) {
		findings = append(findings, Finding{Topic: "address", Result: Limited, Detail: "--address names none of this host's addresses, so XDP answers nothing"})
	}
	rules, _ := nat.Read() // a kernel without nftables has none
	for _, iface := range slices.DeleteFunc(slices.Clone(interfaces), nic.IsBond) {
		add := func(topic string, details []string) {
			for _, detail := range details {
				findings = append(findings, Finding{Interface: iface.Attrs().Name, Topic: topic, Result: Limited, Detail: detail})
			}
		}
		devices := host.FedBy(iface.Attrs().Index)
		all, direct := servedAddresses(host, iface, serves)
		add("nat", diversions(rules, all, devices, c.Port))
		add("tc", bypassedFilters(iface, devices, c))
		if !c.ReplyByRoute {
			add("route", otherUplinks(host, direct, devices))
		}
	}
	return findings
}

// servedAddresses returns an interface's, less the link-local ones, and those that are on the devices which it feeds.
func servedAddresses(host *hostaddr.Host, iface netlink.Link, serves func(netip.Addr) bool) (all []netip.Addr, direct []hostaddr.Address) {
	seen := make(map[netip.Addr]bool)
	for d := range host.Deliveries(iface.Attrs().Index) {
		if seen[d.Addr()] || !serves(d.Addr()) || d.Addr().IsLinkLocalUnicast() {
			continue
		}
		seen[d.Addr()] = true
		all = append(all, d.Addr())
		if d.Direct {
			direct = append(direct, d.Address)
		}
	}
	return all, direct
}

// bypassedFilters describes the tc ingress filters that never see a request. In tc mode, an interface's own come first.
func bypassedFilters(iface netlink.Link, devices []netlink.Link, c *config.Config) (details []string) {
	mode, _ := expectMode(iface, c)
	for _, device := range devices {
		attrs := device.Attrs()
		isOwn := attrs.Index == iface.Attrs().Index
		if isOwn && mode == loader.TC || loader.OthersAtTC(attrs.Index) == 0 {
			continue
		}
		advice := "serve that device in tc mode instead"
		if isOwn {
			advice = "use --xdp-mode tc"
		}
		details = append(details, fmt.Sprintf("%s has tc ingress filters, but xdpntp comes first, and answers even what they would drop; %s, or put their rules in --deny", attrs.Name, advice))
	}
	return details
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
func otherUplinks(host *hostaddr.Host, addresses []hostaddr.Address, devices []netlink.Link) (details []string) {
	const mostAsked = 256
	warned := make(map[bool]bool) // by family
	for _, a := range addresses[:min(len(addresses), mostAsked)] {
		address := a.Addr()
		// The kernel is only asked the way to a documentation address. Nothing is sent.
		distant := netip.MustParseAddr("2001:db8:ffff:ffff::1")
		if address.Is4() {
			distant = netip.MustParseAddr("203.0.113.255")
		}
		routes, err := netlink.RouteGetWithOptions(distant.AsSlice(), &netlink.RouteGetOptions{SrcAddr: address.AsSlice(), OifIndex: host.VRF(a.Owner)})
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
