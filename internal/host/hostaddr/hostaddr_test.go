package hostaddr

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const card, bridge, vlan, vrrp, otherCard, vrf = 1, 2, 3, 4, 5, 6

// sampleHost has a card in a bridge, with VLAN 7 and a macvlan on that, a second card, and an empty VRF. A device's MAC is its index.
func sampleHost() *Host {
	attrs := func(index, parent, master int) netlink.LinkAttrs {
		return netlink.LinkAttrs{
			Index: index, ParentIndex: parent, MasterIndex: master, HardwareAddr: net.HardwareAddr{byte(index)},
			NetNsID: -1, Flags: net.FlagUp, RawFlags: unix.IFF_LOWER_UP,
		}
	}
	links := []netlink.Link{
		&netlink.Device{LinkAttrs: attrs(card, 0, bridge)}, &netlink.Bridge{LinkAttrs: attrs(bridge, 0, 0)},
		&netlink.Vlan{LinkAttrs: attrs(vlan, bridge, 0), VlanId: 7}, &netlink.Macvlan{LinkAttrs: attrs(vrrp, bridge, 0)},
		&netlink.Dummy{LinkAttrs: attrs(otherCard, 0, 0)}, &netlink.Vrf{LinkAttrs: attrs(vrf, 0, 0)},
	}
	var addresses []netlink.Addr
	for _, a := range []struct {
		prefix        string
		device, flags int
	}{
		{"fe80::2/64", bridge, 0}, {"192.0.2.2/24", bridge, 0}, {"192.0.2.3/24", vlan, 0}, {"192.0.2.4/32", vrrp, 0}, {"192.0.2.5/24", otherCard, 0},
		{"fe80::5/64", otherCard, 0}, {"2001:db8::2/64", bridge, unix.IFA_F_TENTATIVE}, {"127.0.0.1/8", otherCard, 0},
	} {
		address, _ := netlink.ParseAddr(a.prefix)
		address.LinkIndex, address.Flags = a.device, a.flags
		addresses = append(addresses, *address)
	}
	h := newHost(links, addresses)
	h.blocked = make(map[int]bool)
	return h
}

func filterVLANs(h *Host, ofPort ...*nl.BridgeVlanInfo) {
	h.links[bridge].(*netlink.Bridge).VlanFiltering = new(true)
	own := &nl.BridgeVlanInfo{Vid: 1, Flags: nl.BRIDGE_VLAN_INFO_PVID | nl.BRIDGE_VLAN_INFO_UNTAGGED}
	h.bridgeVLANs = map[int32][]*nl.BridgeVlanInfo{card: ofPort, bridge: {own, {Vid: 7}}}
}

func TestWhereLinuxDeliversACardsFrames(t *testing.T) {
	// Each word is an address's last number, its VLAN, and the MAC.
	for name, c := range map[string]struct {
		change func(*Host)
		want   string
	}{
		"as it is":              {func(*Host) {}, "2/0/2 3/7/3 4/0/4 fe80::2/0/2 2/7/3 4/0/2 4/7/3 5/0/2 5/7/3 3/0/2"},
		"a VRRP backup":         {func(h *Host) { h.links[vrrp].Attrs().RawFlags = 0 }, "2/0/2 3/7/3 fe80::2/0/2 2/7/3 4/0/2 4/7/3 5/0/2 5/7/3 3/0/2"},
		"the VLAN is down":      {func(h *Host) { h.links[vlan].Attrs().Flags = 0 }, "2/0/2 4/0/4 fe80::2/0/2 4/0/2 5/0/2 3/0/2"},
		"the port blocks":       {func(h *Host) { h.blocked[card] = true }, ""},
		"a bond's backup":       {func(h *Host) { h.links[card].Attrs().Slave = &netlink.BondSlave{State: netlink.BondStateBackup} }, ""},
		"the VLAN is in a VRF":  {func(h *Host) { h.links[vlan].Attrs().MasterIndex = vrf }, "2/0/2 3/7/3 4/0/4 fe80::2/0/2 4/0/2 5/0/2"},
		"the bridge is in one":  {func(h *Host) { h.links[bridge].Attrs().MasterIndex = vrf }, "2/0/2 3/7/3 fe80::2/0/2 4/7/3 5/7/3"},
		"the port is in VLAN 7": {func(h *Host) { filterVLANs(h, &nl.BridgeVlanInfo{Vid: 7, Flags: nl.BRIDGE_VLAN_INFO_PVID}) }, "3/0/3 3/7/3 2/0/3 2/7/3 4/0/3 4/7/3 5/0/3 5/7/3"},
		"the port is in VLAN 8": {func(h *Host) { filterVLANs(h, &nl.BridgeVlanInfo{Vid: 8, Flags: nl.BRIDGE_VLAN_INFO_PVID}) }, ""},
	} {
		h := sampleHost()
		c.change(h)
		var got []string
		for d := range h.Deliveries(card) {
			got = append(got, fmt.Sprintf("%s/%d/%d", strings.TrimPrefix(d.Addr().String(), "192.0.2."), d.Tags[0].ID, d.MAC[0]))
		}
		if !slices.Equal(got, strings.Fields(c.want)) {
			t.Errorf("%s: %s\nwant %s", name, got, c.want)
		}
	}
}

func TestWhichAddressesAreIPVSs(t *testing.T) {
	h := sampleHost()
	h.services = "UDP C0000202:007B\nUDP C0000203:0035\nTCP C0000204:007B\nTCP C0000205:01BB\nUDP [2001:0db8:0000:0000:0000:0000:0000:0009]:007B\n"
	var got []string
	for address := range h.Balanced(123) {
		got = append(got, address.String())
	}
	slices.Sort(got)
	if want := []string{"192.0.2.2", "192.0.2.5", "2001:db8::9"}; !slices.Equal(got, want) {
		t.Errorf("%v, want %v", got, want)
	}
}

func TestOnlyAWideIPv4PrefixHasABroadcastAddress(t *testing.T) {
	for bits, want := range map[int]string{24: "192.0.2.255", 30: "192.0.2.3", 31: "invalid IP", 32: "invalid IP"} {
		if got := (Address{Prefix: netip.PrefixFrom(netip.MustParseAddr("192.0.2.1"), bits)}).Broadcast(); got.String() != want {
			t.Errorf("/%d gives %s", bits, got)
		}
	}
}
