package hostaddr

import (
	"net"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"xdpntp/internal/host/nic"
)

// carriesTraffic reports whether Linux takes an interface's frames in. It does not
// from a bridge port that is not forwarding, or from a bond's backup member.
func (h *Host) carriesTraffic(link netlink.Link) bool {
	for depth := 0; link != nil && depth < maxNesting; depth++ {
		attrs := link.Attrs()
		member, inBond := attrs.Slave.(*netlink.BondSlave)
		if h.blocked[attrs.Index] || inBond && member.State == netlink.BondStateBackup {
			return false
		}
		link = h.links[attrs.MasterIndex]
	}
	return true
}

// standsBy reports whether a device is down, or has been told by `protodown` to
// drop its carrier while the one below has it.
func (h *Host) standsBy(device netlink.Link) bool {
	attrs := device.Attrs()
	if attrs.Flags&net.FlagUp == 0 {
		return true
	}
	return device.Type() == "macvlan" && attrs.RawFlags&unix.IFF_LOWER_UP == 0
}

// blockedPorts returns the indexes of the bridge ports that are not forwarding.
func blockedPorts() (map[int]bool, error) {
	const forwarding = 3 // the kernel's BR_STATE_FORWARDING
	request := nl.NewNetlinkRequest(unix.RTM_GETLINK, unix.NLM_F_DUMP)
	request.AddData(nl.NewIfInfomsg(unix.AF_BRIDGE))
	ports, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	blocked := make(map[int]bool)
	for _, port := range ports {
		header := nl.DeserializeIfInfomsg(port)
		state := nic.Attribute(nic.Attribute(port[header.Len():], unix.IFLA_PROTINFO), unix.IFLA_BRPORT_STATE)
		// Without the bridge module, the kernel lists every link instead.
		if header.Family == unix.AF_BRIDGE && len(state) == 1 && state[0] != forwarding {
			blocked[int(header.Index)] = true
		}
	}
	return blocked, err
}
