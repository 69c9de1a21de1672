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

	"xdpntp/maps"
)

// Host is the interfaces and addresses at one moment.
type Host struct {
	links     map[int]netlink.Link
	addresses []netlink.Addr
}

// Read takes a snapshot.
func Read() (*Host, error) {
	const attempts = 10
	for attempt := 1; ; attempt++ {
		links, err1 := netlink.LinkList()
		addresses, err2 := netlink.AddrList(nil, netlink.FAMILY_ALL)
		err := errors.Join(err1, err2)
		if errors.Is(err, netlink.ErrDumpInterrupted) && attempt < attempts {
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("listing this host's addresses: %w", err)
		}
		h := &Host{links: make(map[int]netlink.Link, len(links)), addresses: addresses}
		for _, link := range links {
			h.links[link.Attrs().Index] = link
		}
		return h, nil
	}
}

// Apply tells one interface's program which addresses to answer for: all of the
// host's, as Linux would, but link-local ones only on their own link.
func (h *Host) Apply(ifindex int, set *maps.Set) error {
	var mac net.HardwareAddr
	if link := h.links[ifindex]; link != nil {
		mac = link.Attrs().HardwareAddr
	}
	// On a trunk, a frame with no tag for another device's address may have had one.
	trunk := h.HasVLANs(ifindex)
	var near, far []maps.Address
	for _, a := range h.addresses {
		addr, owner := addrOf(a), h.links[a.LinkIndex]
		unproven := a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) != 0
		if owner == nil || unproven || addr.IsLoopback() || addr.IsMulticast() {
			continue
		}
		above, onVLAN := h.receivesFrom(owner, ifindex)
		if !above && addr.IsLinkLocalUnicast() {
			continue
		}
		if above {
			near = append(near, maps.Address{Addr: addr, Broadcast: broadcast(addr, a.Mask), MAC: owner.Attrs().HardwareAddr, OnVLAN: onVLAN})
		} else {
			far = append(far, maps.Address{Addr: addr, Broadcast: broadcast(addr, a.Mask), MAC: mac, OnVLAN: trunk})
		}
	}
	// The last one given counts most: the device's own first, and not a link-local one.
	slices.Reverse(near)
	slices.SortStableFunc(near, func(a, b maps.Address) int { return rank(a.Addr) - rank(b.Addr) })
	return set.SetAddresses(mac, append(far, near...))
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

// Screened tells whether a request that the stack delivers has been judged by the
// program on one of some interfaces. One for an address that only a local route makes ours has not.
func (h *Host) Screened(ifindexes []int) func(device uint32, asked netip.Addr) bool {
	fed, known := h.fedBy(ifindexes), make(map[netip.Addr]bool)
	for _, a := range h.addresses {
		known[addrOf(a)] = true
	}
	return func(device uint32, asked netip.Addr) bool { return fed[device] && known[asked] }
}

// fedBy returns the indexes of the devices whose every frame comes by way of
// the given interfaces: themselves, their VLANs, and their bonds.
func (h *Host) fedBy(ifindexes []int) map[uint32]bool {
	fed := make(map[uint32]bool)
	for index, device := range h.links {
		for _, ifindex := range ifindexes {
			lower := h.links[ifindex]
			if lower == nil {
				continue
			}
			// A bridge has other ports.
			master := h.links[lower.Attrs().MasterIndex]
			if receives, _ := h.receivesFrom(device, ifindex); receives && (master == nil || master.Type() == "bond") {
				fed[uint32(index)] = true
			}
		}
	}
	return fed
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
	const maxNesting = 8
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
		if device = h.links[device.Attrs().ParentIndex]; device == nil {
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
