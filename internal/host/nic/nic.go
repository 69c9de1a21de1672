// Package nic asks what a network interface and its driver can do.
package nic

import (
	"cmp"
	"fmt"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Driver returns the name of an interface's driver.
func Driver(name string) string {
	driver := "unknown"
	_ = withSocket(func(fd int) error { // a driver need not say
		info, err := unix.IoctlGetEthtoolDrvinfo(fd, name)
		if err == nil {
			driver = cmp.Or(unix.ByteSliceToString(info.Driver[:]), driver)
		}
		return err
	})
	return driver
}

// Queues returns the number of receive queues in use.
func Queues(ifindex int) (int, error) {
	iface, err := netlink.LinkByIndex(ifindex)
	if err != nil {
		return 0, fmt.Errorf("counting queues: %w", err)
	}
	return queuesOf(iface), nil
}

func queuesOf(iface netlink.Link) int {
	if used, _ := Channels(iface.Attrs().Name); used > 0 {
		return used
	}
	return max(iface.Attrs().NumRxQueues, 1)
}

// Channels returns how many receive queues the driver says it uses and could use.
func Channels(name string) (used, most int) {
	withEthtool(func(tool *ethtool.Ethtool) {
		if c, err := tool.GetChannels(name); err == nil {
			used, most = int(c.RxCount+c.CombinedCount), int(max(c.MaxRx, c.MaxCombined))
		}
	})
	return used, most
}

// Offloads returns the features of `ethtool -k`, by the kernel's names.
func Offloads(name string) (on map[string]bool) {
	withEthtool(func(tool *ethtool.Ethtool) { on, _ = tool.Features(name) })
	return on
}

// privateFlag reports whether one of `ethtool --show-priv-flags` is on.
func privateFlag(name, flag string) (on bool) {
	withEthtool(func(tool *ethtool.Ethtool) {
		flags, _ := tool.PrivFlags(name)
		on = flags[flag]
	})
	return on
}

// withEthtool is for questions that a driver need not answer.
func withEthtool(ask func(*ethtool.Ethtool)) {
	_ = WithEthtool(func(tool *ethtool.Ethtool) error {
		ask(tool)
		return nil
	})
}

// WithEthtool calls f with a handle for this network namespace's interfaces.
func WithEthtool(f func(*ethtool.Ethtool) error) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	growStack(0)
	return f(tool)
}

// growStack makes room for package ethtool. That passes addresses on the stack as
// plain numbers, so the kernel's answer is lost if the stack grows during a call.
//
//go:noinline
func growStack(index int) byte {
	var room [16 << 10]byte
	return room[index]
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

// RingSize returns how many buffers each receive queue holds.
func RingSize(name string) int {
	size := 1024
	withEthtool(func(tool *ethtool.Ethtool) {
		if ring, err := tool.GetRing(name); err == nil && ring.RxPending > 0 {
			size = int(ring.RxPending)
		}
	})
	return size
}

// Speed returns the link's speed in Mb/s, or 0 if that is not known.
func Speed(name string) (mbps int) {
	withEthtool(func(tool *ethtool.Ethtool) {
		speed, err := tool.CmdGet(new(ethtool.EthtoolCmd), name)
		if err == nil && int32(speed) >= 0 && speed != 0xffff {
			mbps = int(speed)
		}
	})
	return mbps
}
