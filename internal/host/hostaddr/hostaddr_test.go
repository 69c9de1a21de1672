package hostaddr

import (
	"fmt"
	"net"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const card, bridge, vlan, vrrp, otherCard = 1, 2, 3, 4, 5

// newHost has a card in a bridge, with a VLAN and a macvlan on that, and a second card. A device's MAC is its index.
func newHost() *Host {
	attrs := func(index, parent, master int) netlink.LinkAttrs {
		return netlink.LinkAttrs{
			Index: index, ParentIndex: parent, MasterIndex: master, HardwareAddr: net.HardwareAddr{byte(index)},
			NetNsID: -1, Flags: net.FlagUp, RawFlags: unix.IFF_LOWER_UP,
		}
	}
	h := &Host{blocked: map[int]bool{}, links: map[int]netlink.Link{
		card: &netlink.Device{LinkAttrs: attrs(card, 0, bridge)}, bridge: &netlink.Bridge{LinkAttrs: attrs(bridge, 0, 0)},
		vlan: &netlink.Vlan{LinkAttrs: attrs(vlan, bridge, 0)}, vrrp: &netlink.Macvlan{LinkAttrs: attrs(vrrp, bridge, 0)},
		otherCard: &netlink.Device{LinkAttrs: attrs(otherCard, 0, 0)},
	}}
	for _, a := range []struct {
		prefix        string
		device, flags int
	}{
		{"192.0.2.1/24", bridge, 0}, {"192.0.2.3/24", vlan, 0}, {"192.0.2.4/32", vrrp, 0}, {"192.0.2.5/24", otherCard, 0},
		{"fe80::2/64", bridge, 0}, {"fe80::5/64", otherCard, 0}, {"2001:db8::2/64", bridge, unix.IFA_F_TENTATIVE}, {"127.0.0.1/8", otherCard, 0},
	} {
		address, _ := netlink.ParseAddr(a.prefix)
		address.LinkIndex, address.Flags = a.device, a.flags
		h.addresses = append(h.addresses, *address)
	}
	return h
}

func TestWhichAddressesACardAnswersFor(t *testing.T) {
	const usual = "192.0.2.5 01 true; fe80::2 02 false; 192.0.2.4 04 false; 192.0.2.3 03 true; 192.0.2.1 02 false; "
	for name, c := range map[string]struct {
		change func(*Host)
		serves string
		want   string
	}{
		"as it is":          {func(*Host) {}, "", usual},
		"one is listed":     {func(*Host) {}, "192.0.2.1", "192.0.2.1 02 false; "},
		"a VRRP backup":     {func(h *Host) { h.links[vrrp].Attrs().RawFlags = 0 }, "192.0.2.4", "192.0.2.4 01 true; "},
		"the port blocks":   {func(h *Host) { h.blocked[card] = true }, "", ""},
		"a bond's backup":   {func(h *Host) { h.links[card].Attrs().Slave = &netlink.BondSlave{State: netlink.BondStateBackup} }, "", ""},
		"there is no trunk": {func(h *Host) { delete(h.links, vlan) }, "192.0.2.5", "192.0.2.5 01 false; "},
	} {
		h, got := newHost(), ""
		c.change(h)
		_, addresses := h.answersFor(card, func(a netip.Addr) bool { return c.serves == "" || c.serves == a.String() })
		for _, a := range addresses {
			got += fmt.Sprintf("%s %s %t; ", a.Addr, a.MAC, a.OnVLAN)
		}
		if got != c.want {
			t.Errorf("%s: %s\nwant %s", name, got, c.want)
		}
	}
}

func TestOnlyAWideIPv4PrefixHasABroadcastAddress(t *testing.T) {
	for bits, want := range map[int]string{24: "192.0.2.255", 30: "192.0.2.3", 31: "invalid IP", 32: "invalid IP"} {
		if got := broadcast(netip.MustParseAddr("192.0.2.1"), net.CIDRMask(bits, 32)); got.String() != want {
			t.Errorf("/%d gives %s", bits, got)
		}
	}
}
