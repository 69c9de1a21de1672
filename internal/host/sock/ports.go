package sock

import "github.com/prometheus/procfs"

// UDPPortBound reports whether any socket in this network namespace has a port.
// Trying to bind it would tell too, but could take it from a program that is starting.
func UDPPortBound(port uint16) bool {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return false
	}
	ipv4, _ := proc.NetUDP()
	ipv6, _ := proc.NetUDP6() // the host may have no IPv6
	for _, socket := range append(ipv4, ipv6...) {
		if socket.LocalPort == uint64(port) {
			return true
		}
	}
	return false
}
