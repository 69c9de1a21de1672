package frame

import (
	"encoding/binary"
	"math/bits"

	"xdpntp/internal/bpf"
)

// TurnAround rewrites the frame, in place, to carry a payload back to its
// sender, and returns it. The payload is no longer than the one it replaces.
// VLAN tags stay as they came.
func (d *Datagram) TurnAround(payload []byte, trafficClass uint8) []byte {
	// Reading a word just after writing a part of it stalls the processor, so
	// all is summed before the frame is changed.
	ip, udp := d.frame[d.ip:d.udp], d.frame[d.udp:d.udp+udpLen+len(payload)]
	length, ports, addresses := uint32(len(udp)), binary.BigEndian.Uint32(udp), sum(d.addresses())
	check := fold(addresses + protoUDP + 2*uint64(length) + uint64(ports) + sum(payload))
	if check == 0 {
		check = 0xffff // 0 would mean that there is none
	}
	binary.BigEndian.PutUint32(udp, bits.RotateLeft32(ports, 16))
	binary.BigEndian.PutUint32(udp[4:], length<<16|uint32(check))
	copy(udp[udpLen:], payload)

	if d.IPv6 {
		binary.BigEndian.PutUint32(ip, 6<<28|uint32(trafficClass)<<20) // no flow label
		binary.BigEndian.PutUint32(ip[4:], length<<16|protoUDP<<8|uint32(bpf.ReplyTTL))
		swap((*[16]byte)(ip[8:]), (*[16]byte)(ip[24:]))
	} else {
		first, third := 0x45<<24|uint32(trafficClass)<<16|(ipv4Len+length), uint32(bpf.ReplyTTL)<<24|protoUDP<<16
		binary.BigEndian.PutUint32(ip, first)
		binary.BigEndian.PutUint32(ip[4:], dontFragment) // with no ID
		binary.BigEndian.PutUint32(ip[8:], third|uint32(fold(addresses+uint64(first)+dontFragment+uint64(third))))
		swap((*[4]byte)(ip[12:]), (*[4]byte)(ip[16:]))
	}
	swap((*[6]byte)(d.frame), (*[6]byte)(d.frame[6:]))
	return d.frame[:d.udp+len(udp)]
}

func swap[T [4]byte | [6]byte | [16]byte](a, b *T) { *a, *b = *b, *a }

// sum adds up b in 32-bit words, for fold.
func sum(b []byte) uint64 {
	var total uint64
	for ; len(b) >= 16; b = b[16:] {
		both, carry := bits.Add64(binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:]), 0)
		total += both>>32 + both&0xffffffff + carry
	}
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
