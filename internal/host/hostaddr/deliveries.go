package hostaddr

import (
	"iter"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"xdpntp/internal/host/nic"
)

// Delivery is an address at which Linux takes an interface's frames in, if they have some tags and are sent to a MAC.
type Delivery struct {
	Address
	Tags Tags
	MAC  net.HardwareAddr
	// Direct means that the address is on the device that gets those frames.
	Direct bool
}

// Deliveries gives all of an interface's, the likeliest to be asked for first. A receiver takes in
// every address of its VRF, but link-local ones only on their own link.
func (h *Host) Deliveries(ifindex int) iter.Seq[Delivery] {
	receivers := h.Receivers(ifindex)
	return func(yield func(Delivery) bool) {
		for _, d := range h.directDeliveries(receivers) {
			if !yield(d) {
				return
			}
		}
		// The host's VLANs times its addresses may be very many. Those that are on no VLAN come first.
		addresses := slices.Clone(h.addresses)
		slices.SortStableFunc(addresses, func(a, b Address) int { return rank(a.Owner.Type() == "vlan") - rank(b.Owner.Type() == "vlan") })
		general := slices.DeleteFunc(slices.Clone(receivers), func(r Receiver) bool { return !isFirstOn(receivers, r) })
		with6 := slices.DeleteFunc(slices.Clone(general), func(r Receiver) bool { return ipv6IsOff(r.Device) })
		room := maxIndirect
		for _, a := range addresses {
			takers := general
			if a.Addr().Is6() {
				takers = with6
			}
			for _, r := range takers {
				if r.Device == a.Owner || a.Addr().IsLinkLocalUnicast() || h.VRF(r.Device) != h.VRF(a.Owner) {
					continue
				}
				room--
				if room < 0 || !yield(Delivery{Address: a, Tags: r.Tags, MAC: macOf(r.Device)}) {
					return
				}
			}
		}
	}
}

// maxIndirect bounds the work on a host with thousands of VLANs. It is far more than the program has room for.
const maxIndirect = 1 << 17

func ipv6IsOff(device netlink.Link) bool {
	setting, err := os.ReadFile(filepath.Join("/proc/sys/net/ipv6/conf", device.Attrs().Name, "disable_ipv6"))
	return err == nil && strings.TrimSpace(string(setting)) != "0"
}

func rank(later bool) int {
	if later {
		return 1
	}
	return 0
}

// isFirstOn reports whether a receiver is the one that takes its VLAN's frames in general, and not a macvlan beside it.
func isFirstOn(receivers []Receiver, r Receiver) bool {
	kind := r.Device.Type()
	return r == receivers[0] || kind != "macvlan" && kind != "ipvlan"
}

func (h *Host) directDeliveries(receivers []Receiver) (direct []Delivery) {
	byOwner := make(map[netlink.Link][]Address)
	for _, a := range h.addresses {
		byOwner[a.Owner] = append(byOwner[a.Owner], a)
	}
	for _, r := range receivers {
		// The program takes any of its addresses at the interface's MAC too, which here would be another VRF's.
		if !isFirstOn(receivers, r) && h.VRF(r.Device) != h.VRF(h.links[r.Device.Attrs().ParentIndex]) {
			continue
		}
		for _, a := range byOwner[r.Device] {
			direct = append(direct, Delivery{Address: a, Tags: r.Tags, MAC: macOf(r.Device), Direct: true})
		}
	}
	slices.SortStableFunc(direct, func(a, b Delivery) int {
		return rank(a.Addr().IsLinkLocalUnicast()) - rank(b.Addr().IsLinkLocalUnicast())
	})
	return direct
}

// MAC returns an interface's own, or nil.
func (h *Host) MAC(ifindex int) net.HardwareAddr {
	link := h.links[ifindex]
	if link == nil {
		return nil
	}
	return macOf(link)
}

func macOf(device netlink.Link) net.HardwareAddr {
	if nic.IsTunnel(device) {
		return nil // some give an IP address as theirs
	}
	return device.Attrs().HardwareAddr
}
