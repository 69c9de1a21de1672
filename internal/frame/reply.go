package frame

import (
	"encoding/binary"
	"math/bits"

	"xdpntp/internal/bpf"
)

// TurnAround rewrites the frame, in place, to carry a payload back to its
// sender, and returns it. The payload is no longer than the one it replaces.
// VLAN tags stay as they came.
func (d *Datagram) TurnAround(payload []byte) []byte {
	ip, udp := d.frame[d.ip:d.udp], d.frame[d.udp:d.udp+udpLen+len(payload)]
	copy(udp[udpLen:], payload)
	swapHalves(d.frame[:12])
	swapHalves(d.addresses())
	swapHalves(udp[:4])

	length := uint16(len(udp))
	if d.IPv6 {
		binary.BigEndian.PutUint32(ip, 6<<28) // no traffic class, no flow label
		binary.BigEndian.PutUint16(ip[4:], length)
		ip[7] = bpf.ReplyTTL
	} else {
		ip[1] = 0
		binary.BigEndian.PutUint16(ip[2:], ipv4Len+length)
		binary.BigEndian.PutUint32(ip[4:], dontFragment) // and no ID
		binary.BigEndian.PutUint32(ip[8:], uint32(bpf.ReplyTTL)<<24|protoUDP<<16)
		binary.BigEndian.PutUint16(ip[10:], fold(sum(ip)))
	}

	binary.BigEndian.PutUint32(udp[4:], uint32(length)<<16)
	check := fold(sum(d.addresses()) + protoUDP + uint64(length) + sum(udp))
	if check == 0 {
		check = 0xffff // 0 would mean that there is none
	}
	binary.BigEndian.PutUint16(udp[6:], check)
	return d.frame[:d.udp+len(udp)]
}

// swapHalves takes an even number of bytes on each side.
func swapHalves(b []byte) {
	first, second := b[:len(b)/2], b[len(b)/2:]
	for i := 0; i < len(first); i += 2 {
		*(*[2]byte)(first[i:]), *(*[2]byte)(second[i:]) = [2]byte(second[i:]), [2]byte(first[i:])
	}
}

// sum adds up b in 32-bit words, for fold.
func sum(b []byte) uint64 {
	var total uint64
	for ; len(b) >= 4; b = b[4:] {
		total += uint64(binary.BigEndian.Uint32(b))
	}
	for i, rest := range b {
		total += uint64(rest) << (24 - 8*i)
	}
	return total
}

// fold turns a sum into an Internet checksum (RFC 1071).
func fold(total uint64) uint16 {
	half := uint32((total + bits.RotateLeft64(total, 32)) >> 32)
	return ^uint16((half + bits.RotateLeft32(half, 16)) >> 16)
}
