package hostaddr

import (
	"net"
	"slices"

	"github.com/vishvananda/netlink"

	"xdpntp/internal/host/nic"
)

// maxNesting is how deeply devices may be stacked.
const maxNesting = 8

// Tag is a VLAN tag. Service means 802.1ad.
type Tag struct {
	ID      uint16
	Service bool
}

// Tags are a frame's, the outer one first. A missing one has ID 0.
type Tags [2]Tag

// with fails if there is no room for another.
func (t Tags) with(tag Tag) (Tags, bool) {
	free := slices.Index(t[:], Tag{})
	if free >= 0 {
		t[free] = tag
	}
	return t, free >= 0
}

// Receiver is a device that gets frames from an interface, if they have some tags.
type Receiver struct {
	Device netlink.Link
	Tags   Tags
}

// Receivers returns the devices that Linux gives an interface's frames to just now: the interface, its bond
// or bridge, and the VLANs and macvlans on those. A device that hands all its frames on to another is not one.
func (h *Host) Receivers(ifindex int) []Receiver { return h.receiversFrom(h.links[ifindex], Tags{}, 0) }

func (h *Host) receiversFrom(device netlink.Link, tags Tags, depth int) (receivers []Receiver) {
	if device == nil || depth > maxNesting || depth > 0 && standsBy(device) {
		return nil
	}
	master := h.links[device.Attrs().MasterIndex]
	switch {
	case master == nil || master.Type() == "vrf":
		receivers = []Receiver{{device, tags}}
	case !h.feedsMaster(device):
	case filtersVLANs(master):
		receivers = h.receiversByBridge(device, master, tags, depth+1)
	default:
		receivers = h.receiversFrom(master, tags, depth+1)
	}
	for _, child := range h.children[device.Attrs().Index] {
		inner, fits := tags, true
		if vlan, isVLAN := child.(*netlink.Vlan); isVLAN && vlan.VlanId != 0 {
			inner, fits = tags.with(tagOf(vlan))
		}
		if fits {
			receivers = append(receivers, h.receiversFrom(child, inner, depth+1)...)
		}
	}
	return receivers
}

func tagOf(vlan *netlink.Vlan) Tag {
	return Tag{uint16(vlan.VlanId), vlan.VlanProtocol == netlink.VLAN_PROTOCOL_8021AD}
}

// standsBy reports whether a device is down, or has been told by `protodown` to drop its
// carrier. A VRRP backup keeps its address on such a macvlan, and a reply from that MAC
// would draw the master's traffic here.
func standsBy(device netlink.Link) bool {
	attrs := device.Attrs()
	return attrs.Flags&net.FlagUp == 0 || device.Type() == "macvlan" && !nic.LinkIsUp(device)
}

// FedBy returns the devices that may get frames from any of some interfaces, whatever their state.
func (h *Host) FedBy(ifindexes ...int) (devices []netlink.Link) {
	seen := make(map[netlink.Link]bool)
	var add func(netlink.Link)
	add = func(device netlink.Link) {
		if device == nil || seen[device] {
			return
		}
		seen[device] = true
		devices = append(devices, device)
		add(h.links[device.Attrs().MasterIndex])
		for _, child := range h.children[device.Attrs().Index] {
			add(child)
		}
	}
	for _, ifindex := range ifindexes {
		add(h.links[ifindex])
	}
	return devices
}

// LosesTags reports whether frames that Linux knows to have a VLAN tag are to be expected on an
// interface, and would show none to XDP.
func (h *Host) LosesTags(ifindex int) bool {
	link := h.links[ifindex]
	if link == nil {
		return false
	}
	usesTags := func(device netlink.Link) bool {
		return device != link && (device.Type() == "vlan" || filtersVLANs(device))
	}
	expected := nic.MadePromiscuous(link) || slices.ContainsFunc(h.FedBy(ifindex), usesTags)
	return expected && h.hidesTags(link)
}

// InActiveBackupBond reports whether an interface may stop being its bond's active member while its link stays up.
func (h *Host) InActiveBackupBond(ifindex int) bool {
	link := h.links[ifindex]
	if link == nil {
		return false
	}
	bond, inBond := h.links[link.Attrs().MasterIndex].(*netlink.Bond)
	return inBond && bond.Mode == netlink.BOND_MODE_ACTIVE_BACKUP
}
