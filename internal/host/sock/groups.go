package sock

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Membership joins or leaves a multicast group. An ifindex of 0 means the
// group's zone, or else its route.
func Membership(fd int, group netip.Addr, ifindex int, join bool) error {
	option4, option6 := unix.IP_DROP_MEMBERSHIP, unix.IPV6_LEAVE_GROUP
	if join {
		option4, option6 = unix.IP_ADD_MEMBERSHIP, unix.IPV6_JOIN_GROUP
	}
	if group.Is4() {
		return unix.SetsockoptIPMreqn(fd, unix.SOL_IP, option4, &unix.IPMreqn{Multiaddr: group.As4(), Ifindex: int32(ifindex)})
	}
	address, err := Sockaddr(netip.AddrPortFrom(group, 0))
	if err != nil {
		return err
	}
	return unix.SetsockoptIPv6Mreq(fd, unix.SOL_IPV6, option6,
		&unix.IPv6Mreq{Multiaddr: group.As16(), Interface: max(uint32(ifindex), address.(*unix.SockaddrInet6).ZoneId)})
}

// SendTo sends a payload to any kind of address, by an interface unless that is
// 0, asking for the transmit timestamps that stampFlags names. ttl is for a group.
func SendTo(fd int, payload []byte, to netip.AddrPort, ifindex, ttl int, stampFlags uint32) error {
	address, err := Sockaddr(to)
	if err != nil {
		return err
	}
	var control []byte
	if to.Addr().Is4() {
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(ifindex)})
		// Only for this packet: a reply must never go to a whole subnet.
		defer func() { _ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BROADCAST, 0) }()
		err = errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BROADCAST, 1), unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_MULTICAST_TTL, ttl))
	} else {
		control = unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: max(uint32(ifindex), address.(*unix.SockaddrInet6).ZoneId)})
		err = unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_MULTICAST_HOPS, ttl)
	}
	if err != nil {
		return err
	}
	stamp := make([]byte, unix.CmsgSpace(4))
	h := (*unix.Cmsghdr)(unsafe.Pointer(&stamp[0]))
	h.Level, h.Type = unix.SOL_SOCKET, unix.SO_TIMESTAMPING
	h.SetLen(unix.CmsgLen(4))
	binary.NativeEndian.PutUint32(stamp[unix.CmsgLen(0):], stampFlags)
	return unix.Sendmsg(fd, payload, slices.Concat(control, stamp), address, unix.MSG_DONTWAIT)
}
