package sock

import (
	"net"
	"slices"

	"github.com/prometheus/procfs"
)

// UDPPortBound reports whether any socket in this network namespace has a port.
// Trying to bind it would tell too, but could take it from a program that is starting.
func UDPPortBound(port uint16) bool { return len(boundTo(port)) > 0 }

// UDPPortOpen is UDPPortBound for a socket that other hosts can reach.
func UDPPortOpen(port uint16) bool {
	return slices.ContainsFunc(boundTo(port), func(address net.IP) bool { return !address.IsLoopback() })
}

func boundTo(port uint16) (addresses []net.IP) {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return nil
	}
	ipv4, _ := proc.NetUDP()
	ipv6, _ := proc.NetUDP6() // the host may have no IPv6
	for _, socket := range append(ipv4, ipv6...) {
		if socket.LocalPort == uint64(port) {
			addresses = append(addresses, socket.LocalAddr)
		}
	}
	return addresses
}
