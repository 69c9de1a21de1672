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
	FeatureRedirect = 1 << 1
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
	raw := Attribute(replies[0][nl.SizeofGenlmsg:], attribute)
	if len(raw) != 8 {
		return 0, false
	}
	return binary.NativeEndian.Uint64(raw), true
}

// Attribute returns the value of one of some netlink attributes, or nil.
func Attribute(attributes []byte, kind uint16) []byte {
	parsed, _ := nl.ParseRouteAttr(attributes) // none, if malformed
	for _, a := range parsed {
		if a.Attr.Type&^unix.NLA_F_NESTED == kind {
			return a.Value
		}
	}
	return nil
}
