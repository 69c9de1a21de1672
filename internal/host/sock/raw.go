package sock

import (
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

// Raw opens a socket of the address's family that sends whole IP packets, and receives nothing.
func Raw(family netip.Addr) (int, error) {
	domain := unix.AF_INET6
	if family.Is4() {
		domain = unix.AF_INET
	}
	fd, err := unix.Socket(domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return -1, fmt.Errorf("opening a raw socket (it takes CAP_NET_RAW): %w", err)
	}
	return fd, nil
}

// SendRouted sends an IP packet on a Raw socket, by the route between its two addresses in a VRF, which may be 0.
func SendRouted(fd int, packet []byte, from, to netip.Addr, vrf uint32) error {
	if to.Is4() {
		return unix.Sendmsg(fd, packet, unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: from.As4(), Ifindex: int32(vrf)}), &unix.SockaddrInet4{Addr: to.As4()}, unix.MSG_DONTWAIT)
	}
	return unix.Sendmsg(fd, packet, unix.PktInfo6(&unix.Inet6Pktinfo{Addr: from.As16(), Ifindex: vrf}), &unix.SockaddrInet6{Addr: to.As16()}, unix.MSG_DONTWAIT)
}
