package nic

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ErrMissing means that an interface does not exist.
var ErrMissing = errors.New("no such interface")

// ErrNotEthernet means that the program cannot serve an interface.
var ErrNotEthernet = errors.New("not an Ethernet interface or a point-to-point tunnel")

// IsTunnel reports whether an interface's packets have no link-layer header, and one place to go.
func IsTunnel(iface netlink.Link) bool {
	return iface.Attrs().EncapType != "ether" && iface.Attrs().Flags&net.FlagPointToPoint != 0
}

// Resolve returns the interfaces that some names stand for, each once.
func Resolve(names []string) (interfaces []netlink.Link, err error) {
	for _, name := range names {
		members, err := Members(name)
		if err != nil {
			return nil, err
		}
		if len(members) == 0 {
			return nil, fmt.Errorf("%s: the bond has no members: %w", name, ErrMissing)
		}
		for _, iface := range members {
			if iface.Attrs().EncapType != "ether" && !IsTunnel(iface) {
				return nil, fmt.Errorf("%s: %w; leave it out, and the UDP socket or the time daemon serves it", name, ErrNotEthernet)
			}
			if !slices.ContainsFunc(interfaces, func(l netlink.Link) bool { return l.Attrs().Index == iface.Attrs().Index }) {
				interfaces = append(interfaces, iface)
			}
		}
	}
	return interfaces, nil
}

// IsBond reports whether an interface is one. Its program is at the tc hook, behind its members'. That
// answers for a member that has come into use since the members' programs were last told their addresses.
func IsBond(iface netlink.Link) bool { return iface.Type() == "bond" }

// keepsBackups reports whether a bond may ignore the frames of some members.
func keepsBackups(bond *netlink.Bond) bool {
	return bond.Mode != netlink.BOND_MODE_BALANCE_RR && bond.Mode != netlink.BOND_MODE_BALANCE_XOR && bond.Mode != netlink.BOND_MODE_BROADCAST
}

// Members returns the named interface, or for a bond its members: they have
// the queues and the clocks. A bond that keeps backups comes after them itself.
func Members(name string) ([]netlink.Link, error) {
	iface, err := netlink.LinkByName(name)
	_, missing := errors.AsType[netlink.LinkNotFoundError](err)
	impossibleName := name == "" || errors.Is(err, unix.ERANGE) || errors.Is(err, unix.EINVAL)
	if missing || impossibleName {
		var have []string
		all, _ := net.Interfaces() // the list is only a hint
		for _, i := range all[:min(len(all), 12)] {
			have = append(have, i.Name)
		}
		return nil, fmt.Errorf("%q: %w; pick one of %q", name, ErrMissing, have)
	}
	if err != nil {
		return nil, fmt.Errorf("looking up %q: %w", name, err)
	}
	bond, isBond := iface.(*netlink.Bond)
	if !isBond {
		return []netlink.Link{iface}, nil
	}
	all, err := netlink.LinkList()
	if err != nil {
		return nil, fmt.Errorf("listing the members of %s: %w", name, err)
	}
	members := slices.DeleteFunc(all, func(l netlink.Link) bool { return l.Attrs().MasterIndex != iface.Attrs().Index })
	if len(members) > 0 && keepsBackups(bond) {
		members = append(members, bond)
	}
	return members, nil
}

// Stacked reports whether an interface gets its frames from another.
func Stacked(iface netlink.Link) bool {
	return iface.Type() == "bridge" || IsBond(iface) || OnParent(iface)
}

// OnParent reports whether an interface gets its frames from its parent.
func OnParent(iface netlink.Link) bool {
	kind := iface.Type()
	return kind == "vlan" || kind == "macvlan" || kind == "ipvlan"
}

// card returns the device that takes an interface's timestamps.
func card(iface netlink.Link) netlink.Link {
	for OnParent(iface) && iface.Attrs().NetNsID < 0 {
		parent, err := netlink.LinkByIndex(iface.Attrs().ParentIndex)
		if err != nil {
			break
		}
		iface = parent
	}
	return iface
}
