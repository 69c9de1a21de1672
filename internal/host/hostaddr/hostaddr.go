// Package hostaddr follows this host's interfaces and addresses by netlink.
package hostaddr

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"xdpntp/internal/host/nic"
	"xdpntp/maps"
)

// maxNesting is how deeply devices may be stacked.
const maxNesting = 8

// Host is the interfaces and addresses at one moment.
type Host struct {
	links     map[int]netlink.Link
	addresses []netlink.Addr
	// blocked has the bridge ports that are not forwarding.
	blocked map[int]bool
}

// Read takes a snapshot.
func Read() (*Host, error) {
	const attempts = 10
	for attempt := 1; ; attempt++ {
		links, err1 := netlink.LinkList()
		addresses, err2 := netlink.AddrList(nil, netlink.FAMILY_ALL)
		blocked, err3 := blockedPorts()
		err := errors.Join(err1, err2, err3)
		if errors.Is(err, netlink.ErrDumpInterrupted) && attempt < attempts {
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("listing this host's addresses: %w", err)
		}
		h := &Host{links: make(map[int]netlink.Link, len(links)), addresses: addresses, blocked: blocked}
		for _, link := range links {
			h.links[link.Attrs().Index] = link
		}
		return h, nil
	}
}

// Apply tells one interface's program which addresses to answer for: all of the
// host's that serves accepts, as Linux would, but link-local ones only on their own link.
func (h *Host) Apply(ifindex int, set *maps.Set, serves func(netip.Addr) bool) error {
	return set.SetAddresses(h.answersFor(ifindex, serves))
}

func (h *Host) answersFor(ifindex int, serves func(netip.Addr) bool) (net.HardwareAddr, []maps.Address) {
	link := h.links[ifindex]
	if link == nil || !h.carriesTraffic(link) {
		return nil, nil
	}
	mac := link.Attrs().HardwareAddr
	if nic.IsTunnel(link) {
		mac = nil // some give an IP address as theirs
	}
	// On a trunk, a frame with no tag for another device's address may have had one.
	trunk := h.HasVLANs(ifindex)
	var near, far []maps.Address
	for _, a := range h.addresses {
		addr, owner := addrOf(a), h.links[a.LinkIndex]
		if owner == nil || !usable(a) || !serves(addr) {
			continue
		}
		// A VRRP backup keeps its address on a macvlan that is down. A reply from
		// that MAC would draw the master's traffic here.
		above, onVLAN := h.receivesFrom(owner, ifindex)
		above = above && (owner == link || !h.standsBy(owner))
		switch {
		case above:
			near = append(near, maps.Address{Addr: addr, Broadcast: broadcast(addr, a.Mask), MAC: owner.Attrs().HardwareAddr, OnVLAN: onVLAN})
		case !addr.IsLinkLocalUnicast():
			far = append(far, maps.Address{Addr: addr, Broadcast: broadcast(addr, a.Mask), MAC: mac, OnVLAN: trunk})
		}
	}
	// The last one given counts most: the device's own first, and not a link-local one.
	slices.Reverse(near)
	slices.SortStableFunc(near, func(a, b maps.Address) int { return rank(a.Addr) - rank(b.Addr) })
	return mac, append(far, near...)
}

func rank(addr netip.Addr) int {
	if addr.IsLinkLocalUnicast() {
		return 0
	}
	return 1
}

func addrOf(a netlink.Addr) netip.Addr {
	addr, _ := netip.AddrFromSlice(a.IP)
	return addr.Unmap()
}

func usable(a netlink.Addr) bool {
	addr := addrOf(a)
	return a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) == 0 && !addr.IsLoopback() && !addr.IsMulticast()
}

// Addresses returns the host's that can be served: those on the devices above an interface, and the rest.
func (h *Host) Addresses(ifindex int) (near, far []netip.Addr) {
	for _, a := range h.addresses {
		owner := h.links[a.LinkIndex]
		if owner == nil || !usable(a) {
			continue
		}
		if above, _ := h.receivesFrom(owner, ifindex); above {
			near = append(near, addrOf(a))
		} else {
			far = append(far, addrOf(a))
		}
	}
	return near, far
}

// FedBy returns the devices that get frames from any of some interfaces:
// themselves, their bonds and bridges, and the VLANs and macvlans on those.
func (h *Host) FedBy(ifindexes ...int) (devices []netlink.Link) {
	for _, device := range h.links {
		feeds := func(ifindex int) bool {
			receives, _ := h.receivesFrom(device, ifindex)
			return receives
		}
		if slices.ContainsFunc(ifindexes, feeds) {
			devices = append(devices, device)
		}
	}
	return devices
}

// HasVLANs reports whether a VLAN device gets its frames from an interface.
func (h *Host) HasVLANs(ifindex int) bool {
	for _, device := range h.links {
		if _, onVLAN := h.receivesFrom(device, ifindex); onVLAN {
			return true
		}
	}
	return false
}

// receivesFrom reports whether a device gets its frames from an interface: it
// is that interface, its bond or bridge, or a VLAN or macvlan on one of those.
func (h *Host) receivesFrom(device netlink.Link, ifindex int) (receives, onVLAN bool) {
	for range maxNesting {
		for lower, depth := h.links[ifindex], 0; lower != nil && depth < maxNesting; depth++ {
			if lower == device {
				return true, onVLAN
			}
			lower = h.links[lower.Attrs().MasterIndex]
		}
		kind := device.Type()
		if kind != "vlan" && kind != "macvlan" && kind != "ipvlan" || device.Attrs().NetNsID >= 0 {
			break
		}
		onVLAN = onVLAN || kind == "vlan"
		device = h.links[device.Attrs().ParentIndex]
		if device == nil {
			break
		}
	}
	return false, false
}

func broadcast(addr netip.Addr, mask net.IPMask) netip.Addr {
	ones, bits := mask.Size()
	if !addr.Is4() || bits-ones < 2 {
		return netip.Addr{}
	}
	b := addr.As4()
	for i := range b {
		b[i] |= ^mask[len(mask)-4+i]
	}
	return netip.AddrFrom4(b)
}
