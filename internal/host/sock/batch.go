// Package sock wraps the socket calls that package net lacks: batches,
// timestamps and waiting on several descriptors. Batches do not allocate.
package sock

import (
	"math/bits"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	unix.Msghdr
	received uint32
}

// controlLen holds a timestamp, an extended error and packet info.
const controlLen = 192

// Message is one packet, with its peer and its control messages.
type Message struct {
	header  *mmsghdr
	buffer  []byte
	iov     unix.Iovec
	peer    unix.RawSockaddrInet6 // or the shorter IPv4 form
	control [controlLen]byte
}

// Data returns the packet.
func (m *Message) Data() []byte { return m.buffer[:m.header.received] }

// Truncated reports whether the packet was longer than the buffer.
func (m *Message) Truncated() bool { return m.header.Flags&unix.MSG_TRUNC != 0 }

// Peer returns the sender, on a UDP socket.
func (m *Message) Peer() netip.AddrPort {
	port := m.peer.Port>>8 | m.peer.Port<<8
	if m.peer.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&m.peer)).Addr), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16(m.peer.Addr), port)
}

// Inbox receives packets in batches.
type Inbox struct {
	headers  []mmsghdr
	messages []Message
	used     int
}

// NewInbox makes room for count packets of up to size bytes.
func NewInbox(count, size int) *Inbox {
	in := &Inbox{headers: make([]mmsghdr, count), messages: make([]Message, count), used: count}
	for i := range in.messages {
		m := &in.messages[i]
		m.header, m.buffer = &in.headers[i], make([]byte, size)
		m.iov.Base = &m.buffer[0]
		m.iov.SetLen(size)
		m.header.Name, m.header.Iov, m.header.Control = (*byte)(unsafe.Pointer(&m.peer)), &m.iov, &m.control[0]
		m.header.SetIovlen(1)
	}
	return in
}

// Anonymous has the kernel leave out each packet's sender, which saves it a copy.
func (in *Inbox) Anonymous() *Inbox {
	for i := range in.headers {
		in.headers[i].Name = nil
	}
	return in
}

// Cap returns the most packets that one call gives.
func (in *Inbox) Cap() int { return len(in.messages) }

// Receive returns the packets that are waiting, which last until the next call.
// It does not wait. The errors of a datagram socket concern earlier packets, so
// they read as an empty batch.
func (in *Inbox) Receive(fd int) []Message {
	messages, _ := in.receive(fd, 0)
	return messages
}

// ReceiveOrFail is Receive for a connected socket, whose errors say that the
// peer cannot be reached.
func (in *Inbox) ReceiveOrFail(fd int) ([]Message, error) {
	messages, errno := in.receive(fd, 0)
	if errno != 0 && errno != unix.EAGAIN && errno != unix.EINTR {
		return nil, errno
	}
	return messages, nil
}

// ReceiveSent returns copies of sent packets, with their transmit timestamps.
func (in *Inbox) ReceiveSent(fd int) []Message {
	messages, _ := in.receive(fd, unix.MSG_ERRQUEUE)
	return messages
}

func (in *Inbox) receive(fd int, flags uintptr) ([]Message, unix.Errno) {
	for i := range in.used {
		in.headers[i].Namelen = unix.SizeofSockaddrInet6
		in.headers[i].SetControllen(controlLen)
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(fd),
		uintptr(unsafe.Pointer(&in.headers[0])), uintptr(len(in.headers)), flags|unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		n = 0
	}
	in.used = int(n)
	return in.messages[:n], errno
}

// Outbox sends frames in batches on a bound packet socket.
type Outbox struct {
	headers []mmsghdr
	iovs    []unix.Iovec
	to      unix.RawSockaddrLinklayer
}

// NewOutbox makes room for count frames.
func NewOutbox(count int) *Outbox {
	out := &Outbox{headers: make([]mmsghdr, count), iovs: make([]unix.Iovec, count)}
	for i := range out.headers {
		out.headers[i].Iov = &out.iovs[i]
		out.headers[i].SetIovlen(1)
	}
	return out
}

// Send sends frames in order until one fails, and returns how many went. It
// does not wait.
func (out *Outbox) Send(fd int, frames [][]byte) int {
	for i, frame := range frames {
		out.iovs[i].Base = &frame[0]
		out.iovs[i].SetLen(len(frame))
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(fd),
		uintptr(unsafe.Pointer(&out.headers[0])), uintptr(len(frames)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

// Rehearse goes through the first part of a send, so that the next finds the kernel's code and data in the
// processor's cache. Its frame is at address 0, so the kernel gives up once it has made room for it.
func (out *Outbox) Rehearse(fd int) {
	out.iovs[0].Base = nil
	out.iovs[0].SetLen(rehearsalLen)
	_, _, _ = unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&out.headers[0])), 1, unix.MSG_DONTWAIT, 0, 0)
}

const rehearsalLen = 128

// SendIP sends one IP packet on a device that has no link-layer header, and reports whether it went.
func (out *Outbox) SendIP(fd, ifindex int, packet []byte) bool {
	protocol := uint16(unix.ETH_P_IP)
	if packet[0]>>4 == 6 {
		protocol = unix.ETH_P_IPV6
	}
	out.to = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Protocol: bits.ReverseBytes16(protocol), Ifindex: int32(ifindex)}
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&packet[0])), uintptr(len(packet)),
		unix.MSG_DONTWAIT, uintptr(unsafe.Pointer(&out.to)), unix.SizeofSockaddrLinklayer)
	return errno == 0
}
