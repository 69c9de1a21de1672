package hostaddr

import (
	"context"
	"fmt"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Changes signals when an interface or an address may have changed, until the
// context ends.
func Changes(ctx context.Context) (<-chan struct{}, error) {
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR)
	if err != nil {
		return nil, fmt.Errorf("subscribing to address changes: %w", err)
	}
	context.AfterFunc(ctx, socket.Close)
	changes := make(chan struct{}, 1)
	go func() {
		for ctx.Err() == nil {
			_, _, _ = socket.Receive() // an error means lost messages, and so a change like any other
			select {
			case changes <- struct{}{}:
			default:
			}
		}
	}()
	return changes, nil
}
