package hostaddr

import (
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"xdpntp/internal/host/nic"
)

// feedsMaster reports whether a bridge or a bond takes a member's frames in. It does not
// from a port that is not forwarding, or from a backup.
func (h *Host) feedsMaster(member netlink.Link) bool {
	attrs := member.Attrs()
	inBond, _ := attrs.Slave.(*netlink.BondSlave)
	return !h.blocked[attrs.Index] && (inBond == nil || inBond.State != netlink.BondStateBackup)
}

func filtersVLANs(device netlink.Link) bool {
	bridge, isBridge := device.(*netlink.Bridge)
	return isBridge && bridge.VlanFiltering != nil && *bridge.VlanFiltering
}

func readBridgeVLANs(links []netlink.Link) (map[int32][]*nl.BridgeVlanInfo, error) {
	if !slices.ContainsFunc(links, filtersVLANs) {
		return nil, nil
	}
	return netlink.BridgeVlanList()
}

// receiversByBridge follows a port's frames through a bridge that filters VLANs. That takes only the VLANs that
// both have, gives a frame with no tag the port's own, and may take the tag off again.
func (h *Host) receiversByBridge(port, bridge netlink.Link, tags Tags, depth int) (receivers []Receiver) {
	ofBridge := make(map[uint16]*nl.BridgeVlanInfo)
	for _, vlan := range h.bridgeVLANs[int32(bridge.Attrs().Index)] {
		ofBridge[vlan.Vid] = vlan
	}
	above := h.receiversFrom(bridge, Tags{}, depth)
	for _, vlan := range h.bridgeVLANs[int32(port.Attrs().Index)] {
		if ofBridge[vlan.Vid] == nil {
			continue
		}
		var inside Tags
		if !ofBridge[vlan.Vid].EngressUntag() {
			inside[0].ID = vlan.Vid
		}
		tagged, fits := tags.with(Tag{ID: vlan.Vid})
		for _, r := range above {
			if r.Tags == inside && vlan.PortVID() {
				receivers = append(receivers, Receiver{r.Device, tags})
			}
			if r.Tags == inside && fits {
				receivers = append(receivers, Receiver{r.Device, tagged})
			}
		}
	}
	return receivers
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
