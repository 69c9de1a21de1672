package sock

import (
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Control is what the kernel said about a packet.
type Control struct {
	// Software is a time of the system clock and Hardware of the NIC's, in
	// nanoseconds; 0 if there is none.
	Software, Hardware int64
	// Asked is the packet's destination. Unicast says that it is an address of
	// this host, not of a group or a subnet.
	Asked   netip.Addr
	Unicast bool
	Ifindex uint32
	// VRF is for the caller to fill in. Unless it is 0, the reply follows that device's routes.
	VRF uint32
}

// Control decodes the message's control messages.
func (m *Message) Control() (c Control) {
	for rest := m.control[:m.header.Controllen]; len(rest) >= unix.SizeofCmsghdr; {
		h := (*unix.Cmsghdr)(unsafe.Pointer(&rest[0]))
		size := int(h.Len) - unix.CmsgLen(0)
		if size <= 0 || int(h.Len) > len(rest) {
			break
		}
		data := unsafe.Pointer(&rest[unix.CmsgLen(0)])
		switch {
		case h.Level == unix.SOL_SOCKET && h.Type == unix.SCM_TIMESTAMPING && size >= int(unsafe.Sizeof(unix.ScmTimestamping{})):
			stamps := (*unix.ScmTimestamping)(data)
			c.Software, c.Hardware = stamps.Ts[0].Nano(), stamps.Ts[2].Nano()
		case h.Level == unix.SOL_IP && h.Type == unix.IP_PKTINFO && size >= unix.SizeofInet4Pktinfo:
			info := (*unix.Inet4Pktinfo)(data)
			c.Asked, c.Unicast, c.Ifindex = netip.AddrFrom4(info.Addr), info.Addr == info.Spec_dst, uint32(info.Ifindex)
		case h.Level == unix.SOL_IPV6 && h.Type == unix.IPV6_PKTINFO && size >= unix.SizeofInet6Pktinfo:
			info := (*unix.Inet6Pktinfo)(data)
			c.Asked, c.Ifindex = netip.AddrFrom16(info.Addr), info.Ifindex
			c.Unicast = !c.Asked.IsMulticast()
		}
		rest = rest[min(unix.CmsgSpace(size), len(rest)):]
	}
	return c
}

// Reply sends a payload to the message's sender from the address that it asked, asking
// for the transmit timestamps that stampFlags names. It reports whether the
// kernel took it. The message's control messages are overwritten.
func (m *Message) Reply(fd int, payload []byte, request Control, stampFlags uint32) bool {
	from, ifindex := request.Asked, request.VRF
	if !request.Unicast { // the kernel picks one of the interface's own addresses
		from, ifindex = netip.PrefixFrom(from, 0).Masked().Addr(), request.Ifindex
	} else if from.Is6() && from.IsLinkLocalUnicast() {
		ifindex = request.Ifindex
	}
	used := 0
	add := func(level, kind int32, size int) unsafe.Pointer {
		h := (*unix.Cmsghdr)(unsafe.Pointer(&m.control[used]))
		h.Level, h.Type = level, kind
		h.SetLen(unix.CmsgLen(size))
		data := unsafe.Pointer(&m.control[used+unix.CmsgLen(0)])
		used += unix.CmsgSpace(size)
		return data
	}
	if from.Is4() {
		*(*unix.Inet4Pktinfo)(add(unix.SOL_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)) = unix.Inet4Pktinfo{Spec_dst: from.As4(), Ifindex: int32(ifindex)}
	} else {
		*(*unix.Inet6Pktinfo)(add(unix.SOL_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)) = unix.Inet6Pktinfo{Addr: from.As16(), Ifindex: ifindex}
	}
	if stampFlags != 0 {
		*(*uint32)(add(unix.SOL_SOCKET, unix.SO_TIMESTAMPING, 4)) = stampFlags
	}

	iov := unix.Iovec{Base: &payload[0]}
	iov.SetLen(len(payload))
	header := m.header.Msghdr
	header.Iov = &iov
	header.SetControllen(used)
	_, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, uintptr(fd), uintptr(unsafe.Pointer(&header)), unix.MSG_DONTWAIT)
	return errno == 0
}
