// Package hostaddr follows this host's interfaces and addresses by netlink, and says
// which addresses Linux would deliver a frame to.
package hostaddr

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"xdpntp/internal/host/nic"
)

// Host is the interfaces and addresses at one moment.
type Host struct {
	links map[int]netlink.Link
	// children has the VLAN, macvlan and ipvlan devices on each.
	children  map[int][]netlink.Link
	addresses []Address
	// blocked has the bridge ports that are not forwarding, and bridgeVLANs the VLANs of each port and bridge.
	blocked     map[int]bool
	bridgeVLANs map[int32][]*nl.BridgeVlanInfo
	services    Services
	// hidesTags is nic.HidesTags, which a test has no card for.
	hidesTags func(netlink.Link) bool
}

// Address is a unicast address of the host's.
type Address struct {
	netip.Prefix
	Owner netlink.Link
}

// Read takes a snapshot.
func Read() (*Host, error) {
	const attempts = 10
	for attempt := 1; ; attempt++ {
		links, err1 := netlink.LinkList()
		addresses, err2 := netlink.AddrList(nil, netlink.FAMILY_ALL)
		blocked, err3 := blockedPorts()
		services, err4 := ReadServices()
		bridgeVLANs, err5 := readBridgeVLANs(links)
		err := errors.Join(err1, err2, err3, err4, err5)
		if errors.Is(err, netlink.ErrDumpInterrupted) && attempt < attempts {
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("listing this host's addresses: %w", err)
		}
		h := newHost(links, addresses)
		h.blocked, h.bridgeVLANs, h.services = blocked, bridgeVLANs, services
		return h, nil
	}
}

func newHost(links []netlink.Link, addresses []netlink.Addr) *Host {
	h := &Host{links: make(map[int]netlink.Link), children: make(map[int][]netlink.Link), hidesTags: nic.HidesTags}
	for _, link := range links {
		attrs := link.Attrs()
		h.links[attrs.Index] = link
		if nic.OnParent(link) && attrs.NetNsID < 0 {
			h.children[attrs.ParentIndex] = append(h.children[attrs.ParentIndex], link)
		}
	}
	for _, a := range addresses {
		addr, _ := netip.AddrFromSlice(a.IP)
		addr = addr.Unmap()
		length, _ := a.Mask.Size()
		usable := a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) == 0 && !addr.IsLoopback() && !addr.IsMulticast()
		if owner := h.links[a.LinkIndex]; usable && owner != nil {
			h.addresses = append(h.addresses, Address{netip.PrefixFrom(addr, length), owner})
		}
	}
	return h
}

// Addresses returns all that a client could ask.
func (h *Host) Addresses() []Address { return h.addresses }

// Broadcast returns the subnet's broadcast address, which is not valid if it has none.
func (a Address) Broadcast() netip.Addr {
	if !a.Addr().Is4() || a.Bits() > 30 {
		return netip.Addr{}
	}
	b, mask := a.Addr().As4(), net.CIDRMask(a.Bits(), 32)
	for i := range b {
		b[i] |= ^mask[i]
	}
	return netip.AddrFrom4(b)
}

// Links returns every device, in the order of their indexes.
func (h *Host) Links() (links []netlink.Link) {
	for _, index := range slices.Sorted(maps.Keys(h.links)) {
		links = append(links, h.links[index])
	}
	return links
}

// VRF returns the index of the VRF that a device is in, or 0.
func (h *Host) VRF(device netlink.Link) int {
	for depth := 0; device != nil && depth < maxNesting; depth++ {
		if device.Type() == "vrf" {
			return device.Attrs().Index
		}
		device = h.links[device.Attrs().MasterIndex]
	}
	return 0
}
