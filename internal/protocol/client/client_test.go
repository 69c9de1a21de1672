package client

import (
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"xdpntp/internal/protocol/ntp"
)

func TestSplitPort(t *testing.T) {
	type split struct {
		host string
		port uint16
	}
	for server, want := range map[string]split{
		"a.example": {"a.example", 123}, "a.example:5": {"a.example", 5}, "2001:db8::1": {"2001:db8::1", 123},
		"[2001:db8::1]": {"2001:db8::1", 123}, "[2001:db8::1]:5": {"2001:db8::1", 5}, "a:0": {}, "a:65536": {},
	} {
		host, port, err := SplitPort(server, 123)
		if got := (split{host, port}); got != want || (err != nil) != (want == split{}) {
			t.Errorf("%s gives %v: %v", server, got, err)
		}
	}
}

// askLoopback has a server on loopback answer once, an hour ahead, with an origin that is off by some amount.
func askLoopback(t *testing.T, originError ntp.Timestamp, timeout time.Duration) (Measurement, error) {
	server, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort("127.0.0.1:0")))
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	go func() {
		buffer := make([]byte, 100)
		n, from, err := server.ReadFromUDPAddrPort(buffer)
		var request ntp.Packet
		if err != nil || request.Parse(buffer[:n]) != ntp.NoFault {
			return
		}
		now := ntp.FromTime(time.Now().Add(time.Hour))
		reply := ntp.Header{Version: 4, Mode: ntp.ModeServer, Stratum: 1, Origin: request.Transmit + originError, Receive: now, Transmit: now + 4}
		_, _ = server.WriteToUDPAddrPort(reply.Append(nil), from) // else the client times out
	}()
	c, err := Dial(server.LocalAddr().(*net.UDPAddr).AddrPort(), Options{Version: 4})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	return c.Query(t.Context(), timeout)
}

func TestAReplyCountsOnlyIfItAnswersOurRequest(t *testing.T) {
	m, err := askLoopback(t, 0, 10*time.Second)
	if err != nil || (m.Offset()-time.Hour).Abs() > m.Delay()/2+time.Microsecond {
		t.Errorf("offset %s with delay %s: %v", m.Offset(), m.Delay(), err)
	}
	if _, err := askLoopback(t, 4, 100*time.Millisecond); !errors.Is(err, ErrTimeout) {
		t.Errorf("a wrong origin gives %v", err)
	}
}
