package main

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// joinedTaps returns two taps on a bridge, in a network namespace that has nothing else.
// QEMU offers a virtio card its offloads only on a tap.
func joinedTaps() (taps []*os.File, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // the thread ends with the goroutine, and the namespace with the taps
		taps, err = makeTaps()
	}()
	<-done
	if err != nil {
		return nil, fmt.Errorf("making taps (it takes root): %w", err)
	}
	return taps, nil
}

func makeTaps() (taps []*os.File, err error) {
	err = unix.Unshare(unix.CLONE_NEWNET)
	if err != nil {
		return nil, err
	}
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}, MulticastSnooping: new(false)}
	err = errors.Join(netlink.LinkAdd(bridge), netlink.LinkSetUp(bridge))
	for _, name := range []string{"tap0", "tap1"} {
		tap := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: name}, Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI | netlink.TUNTAP_VNET_HDR, Queues: 1, NonPersist: true}
		err = errors.Join(err, netlink.LinkAdd(tap), netlink.LinkSetMaster(tap, bridge), netlink.LinkSetUp(tap))
		taps = append(taps, tap.Fds...)
	}
	return taps, err
}
