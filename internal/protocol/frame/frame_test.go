package frame_test

import (
	"bytes"
	"net"
	"net/netip"
	"testing"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/frame"
	"xdpntp/test/lab"
)

func packets() (all []lab.Packet) {
	for _, ends := range [][2]string{{"198.18.0.2:40123", "198.18.0.1:123"}, {"[2001:db8::2]:40123", "[2001:db8::1]:123"}} {
		for _, tags := range [][][2]uint16{nil, {{0x8100, 7}}, {{0x88a8, 7}, {0x8100, 8}}} {
			all = append(all, lab.Packet{
				FromMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, ToMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, Tags: tags,
				From: netip.MustParseAddrPort(ends[0]), To: netip.MustParseAddrPort(ends[1]), Payload: bytes.Repeat([]byte{0xfe}, 80),
			})
		}
	}
	return all
}

func TestTurnAroundAtEveryLength(t *testing.T) {
	for _, p := range packets() {
		for n := 1; n <= len(p.Payload); n++ {
			var d frame.Datagram
			if why := d.Parse(p.Frame()); why != bpf.None || d.Source() != p.From || d.Destination() != p.To {
				t.Fatalf("%+v reads as %q, from %s to %s", p, bpf.ReasonNames[why], d.Source(), d.Destination())
			}
			reply := bytes.Repeat([]byte{byte(n)}, n)
			if got, want := d.TurnAround(reply, 0), p.Reversed(reply).Frame(); !bytes.Equal(got, want) {
				t.Fatalf("got\n%x, want\n%x", got, want)
			}
		}
	}
}

func TestSentPayloadNeedsOnlyAPacketsStart(t *testing.T) {
	for _, p := range packets() {
		start := p.Frame()[:p.UDPOffset()+8+48]
		for _, packet := range [][]byte{start, start[p.IPOffset():]} {
			if got, port := frame.SentPayload(packet); !bytes.Equal(got, p.Payload[:48]) || port != p.From.Port() {
				t.Errorf("%x gives %x", packet, got)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, p := range packets() {
		f.Add(p.Frame())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var request, reply frame.Datagram
		frame.SentPayload(data)
		if request.Parse(bytes.Clone(data)) != bpf.None {
			return
		}
		from, to := request.Source(), request.Destination()
		turned := request.TurnAround(request.Payload, data[0])
		if why := reply.Parse(turned); why != bpf.None || reply.Source() != to || reply.Destination() != from || len(turned) > len(data) {
			t.Fatalf("%x became %x", data, turned)
		}
	})
}
