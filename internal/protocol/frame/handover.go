package frame

import "encoding/binary"

// Handover is what the program tells a worker of a request.
type Handover struct {
	ReceivedTAI uint64
	Flags       uint8
}

// ParseHandover reads a frame that the program has checked and sent to a worker.
// The handover is in header fields, as bpf/handover.h describes, which TurnAround
// writes anew.
func (d *Datagram) ParseHandover(frame []byte) (h Handover, ok bool) {
	at, kind := skipEthernet(frame)
	d.frame, d.ip, d.IPv6 = frame, at, kind == etherIPv6
	d.udp = at + ipv4Len
	if d.IPv6 {
		d.udp = at + ipv6Len
	}
	if kind != etherIPv4 && kind != etherIPv6 || len(frame) < d.udp+udpLen {
		return h, false
	}
	ip, udp := frame[d.ip:d.udp], frame[d.udp:]
	length := d.lengthByIP()
	if length < udpLen || length > len(udp) {
		return h, false
	}
	d.Payload = udp[udpLen:length]
	high, flags := binary.NativeEndian.Uint32(ip[4:]), ip[8]
	if d.IPv6 {
		high, flags = binary.NativeEndian.Uint32(ip), ip[7]
	}
	return Handover{ReceivedTAI: uint64(high)<<32 | uint64(binary.NativeEndian.Uint32(udp[4:])), Flags: flags}, true
}
