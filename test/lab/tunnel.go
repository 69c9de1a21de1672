package lab

import (
	"fmt"
	"os"

	"github.com/vishvananda/netlink"
)

// Tunnel joins two hosts by devices that carry bare IP packets, as network number n.
func Tunnel(server, client *Host, n int) *Wire {
	name := fmt.Sprintf("tun%d", n)
	var ends [2]*os.File
	for i, h := range []*Host{server, client} {
		tun := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: name}, Mode: netlink.TUNTAP_MODE_TUN, Flags: netlink.TUNTAP_NO_PI, Queues: 1}
		h.Do(func() error { return netlink.LinkAdd(tun) })
		ends[i] = tun.Fds[0]
		h.Cleanup(func() { ends[i].Close() })
	}
	go carry(ends[0], ends[1])
	go carry(ends[1], ends[0])
	return Address(server, client, name, n)
}

func carry(from, to *os.File) {
	for packet := make([]byte, 1<<16); ; {
		n, err := from.Read(packet)
		if err != nil {
			return
		}
		_, _ = to.Write(packet[:n]) // the other end may not be up yet
	}
}
