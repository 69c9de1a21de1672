package e2e_test

import (
	"net/netip"
	"testing"
	"time"

	"xdpntp/internal/protocol/client"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

func TestXDPAloneKeepsClientsInterleaved(t *testing.T) {
	for name, start := range map[string]func(*lab.Wire){
		"attach": func(w *lab.Wire) { w.Attach() },
		"told":   func(w *lab.Wire) { w.Serve("--interleaved", "xdp") },
		"killed": func(w *lab.Wire) { w.Serve("--persist").Kill() },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWire(t)
			start(w)
			for _, version := range []uint8{4, 5} {
				c := w.Client.NTPWith(netip.AddrPortFrom(w.Addresses()[version%2], ntp.Port), client.Options{Version: version, Interleaved: true})
				expect.Interleaved(w.Client, c)
				for range 20 {
					m := c.Ask()
					expect.Offset(t, m, 0, time.Microsecond)
					if !m.Interleaved {
						t.Fatalf("version %d fell back to basic mode", version)
					}
				}
			}
			chronyd := w.Client.Chronyd("port 0", "server "+w.Server4.String()+" xleave"+lab.Quick)
			chronyd.WaitReport(map[string]string{"Interleaved": "Yes", "NTP tests": "111 111 1111"}, "ntpdata")
			i := w.Server.Status().Interfaces[0]
			if i.Timestamps.TXBy != "xdp" || i.XDP.Events["tx_stamp_xdp"] < 40 || len(i.AFXDP.Events) != 0 || i.XDP.Events["tx_stamp_software"] != 0 {
				t.Errorf("the timestamps are presented as %+v, with %v and %v", i.Timestamps, i.XDP.Events, i.AFXDP.Events)
			}
		})
	}
}
