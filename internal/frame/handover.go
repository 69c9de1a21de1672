package frame

import "encoding/binary"

// ParseHandover reads a frame that the program has checked and sent to a worker.
// Two of its header words hold its receive time, as bpf/handover.h describes;
// TurnAround writes both anew.
func (d *Datagram) ParseHandover(frame []byte) (receivedTAI uint64, ok bool) {
	at, kind := skipEthernet(frame)
	d.frame, d.ip, d.IPv6 = frame, at, kind == etherIPv6
	d.udp = at + ipv4Len
	if d.IPv6 {
		d.udp = at + ipv6Len
	}
	if kind != etherIPv4 && kind != etherIPv6 || len(frame) < d.udp+udpLen {
		return 0, false
	}
	ip, udp := frame[d.ip:d.udp], frame[d.udp:]
	length := d.lengthByIP()
	if length < udpLen || length > len(udp) {
		return 0, false
	}
	d.Payload = udp[udpLen:length]
	high := binary.NativeEndian.Uint32(ip[4:])
	if d.IPv6 {
		high = binary.NativeEndian.Uint32(ip)
	}
	return uint64(high)<<32 | uint64(binary.NativeEndian.Uint32(udp[4:])), true
}
