package e2e_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"xdpntp/internal/protocol/client"
	"xdpntp/internal/report/top"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
	"xdpntp/test/load"
)

func history(h *lab.Host, args ...string) (past top.History) {
	h.Must(json.Unmarshal([]byte(h.MustRun(h.Xdpntp("top", append(args, "--json")...)...)), &past))
	return past
}

func TestAFlooderIsNamedAfterwardsAmongAMillionSources(t *testing.T) {
	w := lab.New(t).Wire() // it takes a core to itself
	h := w.Server
	crowd := load.New(w, load.Shape{IPv6: true, Sources: 1e6})
	h.Serve("--config", "../../packaging/xdpntp.toml", "-i", w.Name, "--source", "local")
	crowd.Run([]int{0}, time.Minute, func() {
		h.Eventually(func() error {
			if got := crowd.Tally().Basic; got < 1e6 {
				return fmt.Errorf("only %d have asked", got)
			}
			return nil
		})
	})
	before, start := h.Status().Interfaces[0].XDP, time.Now()
	askFrom(w, 1, 40_000, w.Server4, nil)
	askFrom(w, 150, 3, w.Server4, nil)
	after := h.Status().Interfaces[0].XDP
	sent := float64(after.Arrivals[4][3]-before.Arrivals[4][3]) - 450
	replies, most := after.Responses.Basic.IPv4-450, 32+50+29*(1+time.Since(start).Seconds())
	if float64(replies) > most {
		t.Errorf("the flooder got %d replies, and may have %.0f", replies, most)
	}
	time.Sleep(time.Second)

	past := history(h, "--since", "1h")
	first := past.Clients[0]
	if got := float64(first.Requests); first.Prefix.String() != "198.18.0.100/32" || got < 0.8*sent || got > 1.2*sent || first.Replies > first.Requests/10 {
		t.Errorf("of %.0f requests: %+v", sent, first)
	}
	if total := float64(after.Arrivals[4][3]); float64(past.Requests) < 0.8*total || float64(past.Requests) > 1.2*total {
		t.Errorf("%d requests in all, of %.0f", past.Requests, total)
	}
	expect.Contains(t, h.MustRun(h.Xdpntp("top", "--since", "7d", "--by", "network")...), "198.18.0.0/24", "2001:db8:8000::/48", "PEAK/S")
	expect.Refusal(t, h, h.Xdpntp("top", "--since", "8d"), "up to 7d")
}

func TestTheSocketsClientsAreRecordedAndOnlyThisHostIsTold(t *testing.T) {
	w := newWire(t)
	w.Serve("--xdp-mode", "off", "--metrics", ":9769")
	keepAsking(t, w, w.Server4)
	w.Server.Eventually(func() error {
		past, report := history(w.Server, "--since", "5m"), w.Server.Status()
		const bytesInAMonth = 90 * 30 * 24 * 3600
		if len(past.Clients) != 1 || past.Clients[0].Address != w.Client4 || report.Rate == 0 || report.Month.Out < 0.9*report.Rate*bytesInAMonth {
			return fmt.Errorf("%+v, and %+v at %g a second", past, report.Month, report.Rate)
		}
		return nil
	})
	if code, body := w.Client.GetFrom(w.Server4.String()+":9769", "/top"); code != 403 {
		t.Errorf("%d: %s", code, body)
	}
}

func TestAMonitoringHostsControlPacketsPass(t *testing.T) {
	w := newWire(t)
	echo(w.Server)
	w.Serve("--drop-control", "--control-allow", w.Client6.String())
	for _, size := range []int{12, 2000} { // the second goes in fragments, to the filter
		request := make([]byte, size)
		request[0] = 2<<3 | 6
		_, err := w.Client.Dial("udp", w.Server4.String()+":123").Write(request)
		w.Client.Must(err)
		_, err = lab.Exchange(w.Client.Dial("udp", netip.AddrPortFrom(w.Server6, 123).String()), request)
		w.Client.Must(err)
	}
	if report := w.Server.Status(); report.Interfaces[0].XDP.Dropped["control"] != 1 || report.Filter.Dropped["control"] != 1 {
		t.Errorf("%+v", report)
	}
}

// These are the rows of docs/configuration.md's table.
func TestChronysRulesTranslate(t *testing.T) {
	probes := []string{"10.0.0.1", "10.1.0.1", "10.1.2.1", "10.1.2.3", "11.0.0.1", "2001:db8::1"}
	for directives, settings := range map[string]string{
		"allow 10.1.2.3; deny 10.1.2; allow 10.1":     `allow = ["10.1.2.3", "10.1"]; deny = "10.1.2"`,
		"allow 10.1.2.3; deny 10.1.2; allow all 10.1": `allow = "10.1"`,
		"allow 10; allow 10.1.2; deny all 10.1":       `allow = "10"; deny = "10.1"`,
		"allow 10.1; deny all; allow 11":              `allow = "11"`,
		"deny 10.1; allow all":                        ``,
		"deny 10.1; allow":                            `deny = "10.1"`,
		"deny 10.1; allow 10.1":                       `allow = "10.1"`,
	} {
		t.Run(directives, func(t *testing.T) {
			h := newWire(t).Server
			chronyd, file := h.Chronyd(strings.Split(directives, "; ")...), h.File("x.toml", strings.ReplaceAll(settings, "; ", "\n"))
			for _, probe := range probes {
				_, code := h.Run(lab.Binary(), "access", "--config", file, probe)
				if theirs := chronyd.Chronyc("accheck", probe); strings.Contains(theirs, "allowed") != (code == 0) {
					t.Errorf("for %s, chronyd says %q, and our exit code is %d", probe, theirs, code)
				}
			}
		})
	}
}

func TestChronysBindAddressAndKoDTranslate(t *testing.T) {
	observe := func(t *testing.T, serve func(*lab.Wire)) (seen string) {
		w := lab.New(t).Wire()
		w.Server.AddAddress(w.Name, "198.18.0.77/24")
		serve(w)
		for _, address := range []netip.Addr{netip.MustParseAddr("198.18.0.77"), w.Server6, w.Server4} {
			c := w.Client.NTP(address, false)
			_, err := c.Query(t.Context(), 2*time.Second)
			seen += fmt.Sprintf("%s answers: %t; ", address, err == nil)
		}
		c := w.Client.NTP(w.Server4, false)
		for range 12 {
			if m, err := c.Try(); err == nil && m.Reply.Kiss() != 0 {
				return seen + "a KoD"
			}
		}
		return seen
	}
	t.Parallel()
	theirs := observe(t, func(w *lab.Wire) {
		w.Server.ChronydOf("trixie", "local", "allow", "bindaddress 198.18.0.1", "ratelimit interval 4 burst 2 leak 1 kod 0")
	})
	ours := observe(t, func(w *lab.Wire) {
		w.Serve("--address", "198.18.0.1", "--address", "::", "--rate-limit", "0.0625", "--rate-burst", "2", "--rate-leak", "0.5", "--rate-kod", "0")
	})
	if ours != theirs {
		t.Errorf("chronyd: %s\nxdpntp:  %s", theirs, ours)
	}
}

func TestKeyEstablishmentSendsClientsElsewhere(t *testing.T) {
	w := newWire(t)
	cert, key := w.Certificate()
	w.Serve("--nts-cert", cert, "--nts-key", key, "--state-dir", w.Server.Dir(), "--nts-ntp-server", w.Server6.String(), "--nts-ntp-port", "1123")
	w.Server.Nft("table inet t { chain p { type nat hook prerouting priority -100; udp dport 1123 redirect to :123; }; }")
	session := w.Session(cert, 4)
	if session.Server != w.Server6.String() || session.Port != 1123 {
		t.Errorf("sent to %s, port %d", session.Server, session.Port)
	}
	w.Client.NTPWith(netip.AddrPortFrom(w.Server6, 1123), client.Options{Version: 4, NTS: session}).Ask()
	chronyd := w.Client.Chronyd("port 0", "ntstrustedcerts "+cert, "server "+w.Server4.String()+" nts"+lab.Quick)
	chronyd.WaitSynchronised()
	expect.Contains(t, chronyd.Chronyc("ntpdata"), w.Server6.String(), "1123")
}

func TestAnNTSQueryFromTheServerItselfSaysWhyItFails(t *testing.T) {
	w := newWire(t)
	cert, key := w.Certificate()
	w.Server.Reference()
	w.Serve("--nts-cert", cert, "--nts-key", key, "--state-dir", w.Server.Dir())
	expect.Refusal(t, w.Server, []string{lab.Binary(), "query", "--nts", "--nts-ca", cert, "--timeout", "1s", w.Server4.String()}, "ask from another host")
}
