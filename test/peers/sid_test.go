//go:build peers

package peers_test

import (
	"fmt"
	"testing"
	"time"

	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

const sidChrony, sidNTPdRS = "sid-chrony", "sid-ntpd-rs"

func init() {
	chronySuites = append(chronySuites, sidChrony)
	ntpdRSSuites = append(ntpdRSSuites, sidNTPdRS)
}

func TestNTPdRSGetsVersion5(t *testing.T) {
	for _, c := range []struct{ server, mode, setting, want string }{
		{"serve", "server", "5", "5"}, {"serve", "server", `"auto"`, "5"},
		{"attach", "server", "5", "5"}, {"attach", "server", `"auto"`, "5"},
		{"serve", "nts", "5", "5"}, {"serve", "nts", `"auto"`, "4"},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			s := newSecured(t)
			if c.server == "serve" {
				s.serve()
			} else {
				s.Attach()
			}
			source := fmt.Sprintf(`mode = "server", address = "%s"`, s.Server4)
			if c.mode == "nts" {
				source = s.ntsSource()
			}
			if got := s.ntpdRSClient(sidNTPdRS, source+", ntp-version = "+c.setting); got != c.want {
				t.Errorf("most requests were of version %s", got)
			}
			if redirected := s.Server.Status().Interfaces[0].XDP.Events["redirected"]; c.mode == "server" && redirected != 0 {
				t.Errorf("%d plain requests needed a worker", redirected)
			}
		})
	}
}

func TestQueryFallsBackFromNTPdRSsVersion5(t *testing.T) {
	s := newSecured(t)
	s.Server.NTPdRS(sidNTPdRS, fmt.Sprintf(`server = [{listen = "0.0.0.0:123", accept-ntp-versions = [4, 5]}]
		nts-ke-server = [{listen = "0.0.0.0:4460", certificate-chain-path = "%s", private-key-path = "%s", accept-ntp-versions = [4, 5]}]
		synchronization = {local-stratum = 1}`, s.cert, s.key))
	time.Sleep(time.Second)
	output := s.Client.MustRun(lab.Binary(), "query", "--nts", "--nts-ca", s.cert, "--version", "auto", "--json", s.Server4.String())
	expect.Contains(t, output, `"version":4`)
}

func TestBesideSidsChronyd(t *testing.T) {
	for _, directive := range []string{"cmdallow 127.0.0.1", "opencommands tracking"} {
		t.Run(directive, func(t *testing.T) {
			s := newSecured(t)
			s.Client.Reference()
			s.Server.ChronydOf(sidChrony, directive, "server "+s.Client4.String()+" offset 0.25"+lab.Quick).WaitSynchronised()
			daemon := s.Serve("--source", "chrony:127.0.0.1")
			expect.Offset(t, s.Client.NTP(s.Server4, false).Best(8), 250*time.Millisecond, time.Millisecond)
			if directive == "opencommands tracking" {
				expect.Contains(t, daemon.Output(), "`opencommands`")
			}
		})
	}
}

func TestBesideSidsNTPdRS(t *testing.T) {
	s := newSecured(t)
	s.Client.Reference()
	s.Server.NTPdRS(sidNTPdRS, fmt.Sprintf(`source = [{mode = "server", address = "%s"}]
		server = [{listen = "0.0.0.0:123"}]
		synchronization = {minimum-agreeing-sources = 1}`, s.Client4)).WaitFor("Offset:")
	daemon := s.Serve("--source", "auto")
	daemon.WaitFor("source=ntp:127.0.0.1:123")
	expect.ServesWithin(t, s.Client, time.Millisecond, s.Server4)
}
