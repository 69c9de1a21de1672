package nic

import (
	"encoding/binary"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Bits of XDPFeatures, from linux/netdev.h.
const (
	FeatureNative   = 1 << 0
	FeatureTransmit = 1 << 2
	FeatureZeroCopy = 1 << 3
	FeatureFrags    = 1 << 5
)

// Attributes of the netdev netlink family. In the last two, bit 0 is timestamps.
const (
	attrXDPFeatures = 3
	attrRXMetadata  = 5 // Linux 6.7
	attrXSKFeatures = 6 // Linux 6.8
)

// XDPFeatures returns what the driver says of itself. Linux 6.3 began to tell.
func XDPFeatures(ifindex int) (features uint64, known bool) {
	return netdevAttribute(ifindex, attrXDPFeatures)
}

func netdevAttribute(ifindex int, attribute uint16) (value uint64, known bool) {
	const cmdDevGet, attrIfindex = 1, 1
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return 0, false
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	request.AddRawData([]byte{cmdDevGet, byte(family.Version), 0, 0})
	request.AddRawData(nl.NewRtAttr(attrIfindex, nl.Uint32Attr(uint32(ifindex))).Serialize())
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(replies) == 0 {
		return 0, false
	}
	attributes, _ := nl.ParseRouteAttr(replies[0][nl.SizeofGenlmsg:]) // none, if malformed
	for _, a := range attributes {
		if a.Attr.Type == attribute && len(a.Value) == 8 {
			return binary.NativeEndian.Uint64(a.Value), true
		}
	}
	return 0, false
}
