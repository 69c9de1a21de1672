package peers_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"xdpntp/internal/protocol/client"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

func (s *secured) chronyClient(suite string, host *lab.Host, aead string, directives ...string) {
	c := host.ChronydOf(suite, append(directives, "port 0", "ntstrustedcerts "+s.cert, "nosystemcert")...)
	c.WaitSynchronised()
	c.WaitReport(map[string]string{"Authenticated": "Yes", "NTP tests": "111 111 1111"}, "ntpdata")
	// The columns are the name, mode, key ID, type, key length, age, attempts and NAKs.
	if got := strings.Split(c.Chronyc("-c", "authdata"), ","); got[1] != "NTS" || got[3] != aead || got[7] != "0" {
		host.Must(fmt.Errorf("chronyd has %q, want AEAD %s and no NAK", got, aead))
	}
}

func TestChronyGetsTimeWithEachAEAD(t *testing.T) {
	for _, suite := range chronySuites {
		for ours, want := range map[string]string{"15,30,17": "15", "17,30,15": "30"} {
			t.Run(suite+" "+want, func(t *testing.T) {
				s := newSecured(t)
				s.serve("--nts-aeads", ours)
				s.chronyClient(suite, s.Client, want, "server "+s.Server4.String()+" nts xleave"+lab.Quick)
			})
		}
	}
}

func TestNTPdRSGetsTimeWithEachAEAD(t *testing.T) {
	for _, suite := range ntpdRSSuites {
		for _, aead := range []string{"17", "15"} {
			t.Run(suite+" "+aead, func(t *testing.T) {
				s := newSecured(t)
				s.serve("--nts-aeads", aead)
				s.ntpdRSClient(suite, s.ntsSource())
				if events := s.Server.Status().Interfaces[0].AFXDP.Events; events["nts_verified"] < 5 || events["nak_sent"] != 0 {
					t.Errorf("events: %v", events)
				}
			})
		}
	}
}

// Our client, which the other tests lean on, is itself checked against chronyd.
func TestOurClientGetsTimeFromChronydWithGCMSIV(t *testing.T) {
	s := newSecured(t)
	s.Server.ChronydOf("trixie", "local stratum 1", "allow", "ntsservercert "+s.cert, "ntsserverkey "+s.key, "ntsprocesses 0", "ntsaeads 30")
	session := s.Session(s.cert, 4)
	m := s.Client.NTPWith(netip.AddrPortFrom(s.Server4, ntp.Port), client.Options{Version: 4, NTS: session}).Ask()
	expect.Contains(t, fmt.Sprint(session.AEAD(), m.Reply.Synchronised()), "GCM-SIV true")
}
