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

// Members returns the named interface, or for a bond its members: they have
// the queues and the clocks.
func Members(name string) ([]netlink.Link, error) {
	iface, err := netlink.LinkByName(name)
	if _, missing := errors.AsType[netlink.LinkNotFoundError](err); missing || name == "" || errors.Is(err, unix.ERANGE) || errors.Is(err, unix.EINVAL) {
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
	if iface.Type() != "bond" {
		return []netlink.Link{iface}, nil
	}
	all, err := netlink.LinkList()
	if err != nil {
		return nil, fmt.Errorf("listing the members of %s: %w", name, err)
	}
	return slices.DeleteFunc(all, func(l netlink.Link) bool { return l.Attrs().MasterIndex != iface.Attrs().Index }), nil
}

// Stacked reports whether an interface gets its frames from another.
func Stacked(iface netlink.Link) bool {
	return iface.Type() == "bridge" || onParent(iface)
}

func onParent(iface netlink.Link) bool {
	kind := iface.Type()
	return kind == "vlan" || kind == "macvlan" || kind == "ipvlan"
}

// card returns the device that takes an interface's timestamps.
func card(iface netlink.Link) netlink.Link {
	for onParent(iface) && iface.Attrs().NetNsID < 0 {
		parent, err := netlink.LinkByIndex(iface.Attrs().ParentIndex)
		if err != nil {
			break
		}
		iface = parent
	}
	return iface
}
