//go:build vm

package guest_test

import (
	"bytes"
	"net"
	"net/netip"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"xdpntp/internal/clock"
	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/maps"
	"xdpntp/test/lab"
)

// xdpContext is struct xdp_md. From Linux 6.18, a test run splits its frame at DataEnd.
type xdpContext struct {
	Data, DataEnd, DataMeta, Ifindex, Queue, EgressIfindex uint32
}

// Here the kernel makes the fragments, and not the simulated NIC.
func TestNewestKernelSplitsAFrameAnywhere(t *testing.T) {
	l := lab.New(t)
	set, err := maps.New(maps.Sizes{}, nil)
	l.Must(err)
	defer set.Close()
	program, err := set.Load((&maps.Policy{NTPv5: true}).Compile(), 0)
	l.Must(err)
	defer program.Close()
	mac := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	ends := [][2]string{{"198.18.0.2:999", "198.18.0.1:123"}, {"[2001:db8::2]:999", "[2001:db8::1]:123"}}
	l.Must(set.SetAddresses(mac, []maps.Address{{Addr: netip.MustParseAddr("198.18.0.1")}, {Addr: netip.MustParseAddr("2001:db8::1")}}))
	set.PublishClock(new(clock.Unsynchronised(sysclock.Now())))

	v4 := (&ntp.Header{Version: 4, Mode: ntp.ModeClient, Transmit: 7}).Append(nil)
	v5 := ntp.AppendDraft((&ntp.Association{Version: 5}).Request().Append(nil))
	for _, end := range ends {
		for _, tags := range [][][2]uint16{nil, {{unix.ETH_P_8021AD, 1}, {unix.ETH_P_8021Q, 2}}} {
			for _, payload := range [][]byte{v4, v5} {
				p := lab.Packet{
					FromMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, ToMAC: mac, Tags: tags, Payload: payload,
					From: netip.MustParseAddrPort(end[0]), To: netip.MustParseAddrPort(end[1]),
				}
				// Past the header, a split hides NTPv5's fields, and a worker answers.
				for linear := 14; linear < p.UDPOffset()+8+ntp.HeaderLen; linear++ {
					checkSplit(t, program, p, linear)
				}
			}
		}
	}
}

func checkSplit(t *testing.T, program *ebpf.Program, p lab.Packet, linear int) {
	const xdpTX = 3
	frame := p.Frame()
	run := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256), Context: xdpContext{DataEnd: uint32(linear)}}
	verdict, err := program.Run(&run)
	if err != nil || verdict != xdpTX {
		t.Fatalf("%+v, split at %d: verdict %d, error %v", p, linear, verdict, err)
	}
	reply := run.DataOut[p.UDPOffset()+8:]
	if !bytes.Equal(run.DataOut, p.Reversed(reply).Frame()) || ntp.Mode(reply[0]&7) != ntp.ModeServer {
		t.Fatalf("%+v, split at %d: the reply is %x", p, linear, run.DataOut)
	}
}
