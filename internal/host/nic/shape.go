package nic

import "github.com/vishvananda/netlink"

// Shape is all that an interface's workers are set up for. No change in it is announced.
type Shape struct {
	Queues, RingSize int
	Stamping         Stamping
	ZeroCopyObstacle string
}

// ReadShape fails if the interface is gone.
func ReadShape(ifindex int, wishes Wishes) (Shape, error) {
	iface, err := netlink.LinkByIndex(ifindex)
	if err != nil {
		return Shape{}, err
	}
	return Shape{queuesOf(iface), RingSize(iface.Attrs().Name), wishes.Stamping(iface), ZeroCopyObstacle(iface)}, nil
}
