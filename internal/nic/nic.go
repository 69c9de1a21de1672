// Package nic asks what a network interface and its driver can do.
package nic

import (
	"encoding/binary"
	"fmt"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Driver returns the name of an interface's driver.
func Driver(name string) string {
	if driver, err := ethtool.DriverName(name); err == nil && driver != "" {
		return driver
	}
	return "unknown"
}

// Queues returns the number of receive queues in use.
func Queues(ifindex int) (int, error) {
	iface, err := netlink.LinkByIndex(ifindex)
	if err != nil {
		return 0, fmt.Errorf("counting queues: %w", err)
	}
	if tool, err := ethtool.NewEthtool(); err == nil {
		defer tool.Close()
		if c, err := tool.GetChannels(iface.Attrs().Name); err == nil && c.RxCount+c.CombinedCount > 0 {
			return int(c.RxCount + c.CombinedCount), nil
		}
	}
	return max(iface.Attrs().NumRxQueues, 1), nil
}

// NativeObstacle says why replies would be lost in native mode although the
// driver would take the program, or "".
func NativeObstacle(iface netlink.Link) string {
	if iface.Type() != "veth" {
		return ""
	}
	// A veth reports that it can transmit XDP frames when its peer can take them.
	features, known := XDPFeatures(iface.Attrs().Index)
	switch {
	case !known:
		return "a veth loses native replies unless its peer has GRO or an XDP program, and this kernel cannot tell; if it has, use --xdp-mode native"
	case features&FeatureTransmit == 0:
		return "a veth loses native replies unless its peer has GRO or an XDP program; run `ethtool -K PEER gro on` where the peer is"
	}
	return ""
}

// Bits of XDPFeatures, from linux/netdev.h.
const (
	FeatureNative   = 1 << 0
	FeatureTransmit = 1 << 2
	FeatureZeroCopy = 1 << 3
)

// XDPFeatures returns what the driver says of itself. Linux 6.3 began to tell.
func XDPFeatures(ifindex int) (features uint64, known bool) {
	const attrXDPFeatures = 3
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
