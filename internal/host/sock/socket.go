package sock

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"

	"golang.org/x/sys/unix"
)

// UDP opens a socket of the address's family that timestamps what it receives.
func UDP(addr netip.Addr) (int, error) {
	family := unix.AF_INET6
	if addr.Is4() {
		family = unix.AF_INET
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return -1, fmt.Errorf("opening a UDP socket: %w", err)
	}
	err = Timestamp(fd, unix.SOF_TIMESTAMPING_RX_SOFTWARE)
	if addr.Is4() {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_PKTINFO, 1))
	} else {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1),
			unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_V6ONLY, 1))
	}
	if err != nil {
		unix.Close(fd)
		return -1, fmt.Errorf("setting up a UDP socket: %w", err)
	}
	return fd, nil
}

// SendFromAnyAddress lets an IPv6 socket send from an address that only a local
// route makes this host's. An IPv4 socket always can.
func SendFromAnyAddress(fd int, family netip.Addr) error {
	if family.Is4() {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_FREEBIND, 1)
}

// SetTrafficClass sets IPv4's TOS or IPv6's traffic class, for all that a socket sends.
func SetTrafficClass(fd int, family netip.Addr, class uint8) error {
	if family.Is4() {
		return unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_TOS, int(class))
	}
	return unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_TCLASS, int(class))
}

// Timestamp has the socket take the timestamps that the SOF_TIMESTAMPING flags name.
func Timestamp(fd, flags int) error {
	const report = unix.SOF_TIMESTAMPING_SOFTWARE | unix.SOF_TIMESTAMPING_RAW_HARDWARE
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPING, flags|report)
}

// GrowBuffers asks for room for bursts: past the system's limit where that is
// allowed, else up to it. A small buffer is no reason to stop.
func GrowBuffers(fd, size int) {
	for _, option := range [][2]int{{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF}} {
		err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[0], size)
		if err != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[1], size)
		}
	}
}

// Sockaddr converts an address for bind, connect or sendto.
func Sockaddr(a netip.AddrPort) (unix.Sockaddr, error) {
	if a.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}, nil
	}
	sa := &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port())}
	if zone := a.Addr().Zone(); zone != "" {
		index, err := strconv.Atoi(zone)
		if err != nil {
			iface, err := net.InterfaceByName(zone)
			if err != nil {
				return nil, fmt.Errorf("%s: no interface %q", a.Addr(), zone)
			}
			index = iface.Index
		}
		sa.ZoneId = uint32(index)
	}
	return sa, nil
}

// Addr returns the IP address in a socket address.
func Addr(sa unix.Sockaddr) netip.Addr {
	switch sa := sa.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrFrom4(sa.Addr)
	case *unix.SockaddrInet6:
		return netip.AddrFrom16(sa.Addr)
	}
	return netip.Addr{}
}
