package lab

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Packet describes a UDP datagram in an Ethernet frame. It shares no code with
// the product, so that it can check the product's frames.
type Packet struct {
	FromMAC, ToMAC net.HardwareAddr
	// Tags are VLAN tags, outermost first: the tag's type, then its ID.
	Tags     [][2]uint16
	From, To netip.AddrPort
	Payload  []byte
}

// IPOffset returns where the IP header starts in the frame.
func (p Packet) IPOffset() int { return 14 + 4*len(p.Tags) }

// UDPOffset returns where the UDP header starts in the frame.
func (p Packet) UDPOffset() int {
	if p.From.Addr().Is4() {
		return p.IPOffset() + 20
	}
	return p.IPOffset() + 40
}

// Frame encodes the packet, with a TTL of 64 and "don't fragment" set.
func (p Packet) Frame() []byte {
	words := func(values ...uint16) (b []byte) {
		for _, v := range values {
			b = binary.BigEndian.AppendUint16(b, v)
		}
		return b
	}
	length := uint16(8 + len(p.Payload))
	addresses := slices.Concat(p.From.Addr().AsSlice(), p.To.Addr().AsSlice())
	udp := slices.Concat(words(p.From.Port(), p.To.Port(), length, 0), p.Payload)
	check := Checksum(slices.Concat(addresses, words(unix.IPPROTO_UDP, length), udp))
	if check == 0 {
		check = 0xffff
	}
	binary.BigEndian.PutUint16(udp[6:], check)

	frame := slices.Concat([]byte(p.ToMAC), []byte(p.FromMAC))
	for _, tag := range p.Tags {
		frame = append(frame, words(tag[0], tag[1])...)
	}
	if p.From.Addr().Is6() {
		return slices.Concat(frame, words(unix.ETH_P_IPV6, 0x6000, 0, length, unix.IPPROTO_UDP<<8|64), addresses, udp)
	}
	ip := slices.Concat(words(0x4500, 20+length, 0, 0x4000, 64<<8|unix.IPPROTO_UDP, 0), addresses)
	binary.BigEndian.PutUint16(ip[10:], Checksum(ip))
	return slices.Concat(frame, words(unix.ETH_P_IP), ip, udp)
}

// Reversed returns the packet that would carry a payload back.
func (p Packet) Reversed(payload []byte) Packet {
	return Packet{FromMAC: p.ToMAC, ToMAC: p.FromMAC, Tags: p.Tags, From: p.To, To: p.From, Payload: payload}
}

// Checksum is RFC 1071's.
func Checksum(b []byte) uint16 {
	var sum uint32
	for i, v := range b {
		sum += uint32(v) << (8 - 8*(i%2))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

// Packet returns a packet from the client's end of the wire to port 123.
func (w *Wire) Packet(server netip.Addr, payload []byte) Packet {
	client := w.Client6
	if server.Is4() {
		client = w.Client4
	}
	return Packet{
		FromMAC: w.Client.Link(w.Name).Attrs().HardwareAddr, ToMAC: w.Server.Link(w.Name).Attrs().HardwareAddr,
		From: netip.AddrPortFrom(client, 40123), To: netip.AddrPortFrom(server, 123), Payload: payload,
	}
}

// Exchange sends a datagram, and returns the next that comes within ten seconds.
func Exchange(conn net.Conn, datagram []byte) ([]byte, error) {
	_, err := conn.Write(datagram)
	if err == nil {
		err = conn.SetReadDeadline(time.Now().Add(10 * time.Second))
	}
	if err != nil {
		return nil, err
	}
	reply := make([]byte, 2048)
	n, err := conn.Read(reply)
	return reply[:n], err
}

// Tap sends and receives whole frames on an interface.
type Tap struct {
	lab *Lab
	fd  int
}

// Tap opens an interface. It receives frames only if listen is set.
func (h *Host) Tap(name string, listen bool) Tap {
	t := Tap{lab: h.Lab}
	address := &unix.SockaddrLinklayer{Ifindex: h.Link(name).Attrs().Index}
	if listen {
		address.Protocol = unix.ETH_P_ALL << 8
	}
	h.Do(func() (err error) {
		t.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		return unix.Bind(t.fd, address)
	})
	h.Cleanup(func() { unix.Close(t.fd) })
	h.Must(unix.SetsockoptInt(t.fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1))
	h.Must(unix.SetsockoptInt(t.fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1))
	h.Must(unix.SetsockoptInt(t.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 1<<24))
	return t
}

// Send sends a frame.
func (t Tap) Send(frame []byte) error {
	_, err := unix.Write(t.fd, frame)
	return err
}

// Receive returns the next frame that came in, or nil at the timeout.
func (t Tap) Receive(timeout time.Duration) []byte {
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline); {
		if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(t.fd), Events: unix.POLLIN}}, 2); n <= 0 {
			continue
		}
		frame, control := make([]byte, 2048), make([]byte, 64)
		n, _, _, _, err := unix.Recvmsg(t.fd, frame, control, 0)
		t.lab.Must(err)
		var aux unix.TpacketAuxdata
		_, err = binary.Decode(control[unix.CmsgLen(0):], binary.NativeEndian, &aux)
		t.lab.Must(err)
		if aux.Status&unix.TP_STATUS_VLAN_VALID == 0 {
			return frame[:n]
		}
		// The kernel has taken the outer tag off.
		tag := binary.BigEndian.AppendUint32(nil, uint32(aux.Vlan_tpid)<<16|uint32(aux.Vlan_tci))
		return slices.Insert(frame[:n], 12, tag...)
	}
	return nil
}
