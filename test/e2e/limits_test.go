package e2e_test

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/report/top"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
	"xdpntp/test/load"
)

func TestAPoliteClientInAFlood(t *testing.T) {
	w := lab.New(t).Wire()
	crowd := load.New(w, load.Shape{IPv6: true, Sources: 1 << 30, InFlight: 32})
	const rate, burst = 1, 8
	w.Serve("--rate-limit", fmt.Sprint(rate), "--rate-burst", fmt.Sprint(burst))
	flood := w.Packet(w.Server4, (&ntp.Header{Version: 4, Mode: ntp.ModeClient}).Append(nil))
	flood.From = netip.MustParseAddrPort("198.18.0.66:666")
	tap, start := w.Client.Tap(w.Name, false), time.Now()

	var (
		done    atomic.Bool
		flooder sync.WaitGroup
		flooded float64
	)
	total := crowd.Run([]int{lab.AnyCPU()}, 2*time.Minute, func() {
		flooder.Go(func() {
			for frame := flood.Frame(); !done.Load() && time.Since(start) < 2*time.Minute; time.Sleep(time.Millisecond) {
				for range 20 {
					if tap.Send(frame) == nil {
						flooded++
					}
				}
			}
		})
		defer flooder.Wait()
		defer done.Store(true)
		// The pool's monitor asks three times, 2 s apart. The polite client asks every second.
		monitor, polite := w.Client.NTP(w.Server4, false), w.Client.NTP(w.Server6, true)
		for second := 0; second < 5 || crowd.Tally().Basic < 1e6 && second < 60; second++ {
			if second%2 == 0 && second < 5 {
				expect.Offset(t, monitor.Ask(), 0, 0)
			}
			expect.Offset(t, polite.Ask(), 0, time.Microsecond)
			time.Sleep(time.Second)
		}
	})
	if total.Basic < 1e6 || total.Lost != 0 || total.Bad != 0 {
		t.Errorf("the crowd: %+v", total)
	}
	xdp := w.Server.Status().Interfaces[0].XDP
	got, earned := float64(xdp.Responses.Basic.IPv4-3), burst+rate*time.Since(start).Seconds()
	if noise := 6 * math.Sqrt(flooded*3/16); got < flooded/4-noise || got > flooded/4+noise+earned || float64(xdp.Dropped["rate_limited"]) != flooded-got {
		t.Errorf("the flooder got %g replies to %g requests: %+v", got, flooded, xdp)
	}
}

func TestTheSocketHasTheSameLimits(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"native", "off"} {
		w := lab.New(t).Wire()
		daemon := w.Serve("--xdp-mode", mode, "--allow", "198.18.0.0/24", "--allow", "::1", "--rate-limit", "0.01", "--rate-burst", "6", "--rate-leak", "0")
		expect.Contains(t, daemon.Output(), "serving only 198.18.0.0/24, ::1/128, at up to 0.01 requests a second each")
		// Waiting for silence would not do: the rate limit soon gives that.
		for _, denied := range []lab.Client{w.Client.NTP(w.Server6, false), w.Server.NTP(loopback[0], false)} {
			if m, err := denied.Try(); err == nil {
				t.Errorf("%s: a denied client got %+v", mode, m.Reply)
			}
		}
		if m := w.Server.NTP(loopback[1], false).Ask(); m.Reply.Poll != 7 {
			t.Errorf("poll %d", m.Reply.Poll)
		}

		// XDP passes these, and they must be charged for once: the first three
		// whole, and the next three in fragments that XDP cannot judge.
		conn := w.Client.Dial("udp", w.Server4.String()+":123")
		for i, size := range []int{28, 28, 28, 1600, 1600, 1600, 28, 1600} {
			request := append((&ntp.Header{Version: 4, Mode: ntp.ModeClient}).Append(nil), 0x77, 0x77, byte(size>>8), byte(size))
			_, err := conn.Write(append(request, make([]byte, size-4)...))
			w.Client.Must(err)
			w.Client.Must(conn.SetReadDeadline(time.Now().Add(map[bool]time.Duration{true: 10 * time.Second, false: time.Second / 4}[i < 6])))
			if _, err := conn.Read(request); (err == nil) != (i < 6) {
				t.Errorf("%s, request %d: %v", mode, i, err)
			}
		}
	}
}

func TestAnAddressThatXDPDoesNotKnowIsLimitedByTheSocket(t *testing.T) {
	w := newWire(t)
	_, prefix, _ := net.ParseCIDR("198.18.7.0/24")
	w.Server.Must(w.Server.Netlink.RouteAdd(&netlink.Route{
		Dst: prefix, Type: unix.RTN_LOCAL, Table: unix.RT_TABLE_LOCAL, Scope: netlink.SCOPE_HOST, LinkIndex: w.Server.Link("lo").Attrs().Index,
	}))
	w.Client.AddRoute(prefix.String(), w.Server4)
	w.Serve("--rate-limit", "0.01", "--rate-burst", "2", "--rate-leak", "0")
	c := w.Client.NTP(netip.MustParseAddr("198.18.7.1"), false)
	c.Best(2)
	if m, err := c.Try(); err == nil {
		t.Errorf("a third request was answered: %+v", m.Reply)
	}
}

func TestTheHTTPServerHasLimits(t *testing.T) {
	w := newWire(t)
	w.Serve()
	send := func(request string) string {
		conn := w.Server.Dial("tcp", "127.0.0.1:9769")
		w.Server.Must(conn.SetDeadline(time.Now().Add(time.Minute)))
		_, _ = io.WriteString(conn, request) // it may hang up first
		response, err := io.ReadAll(conn)
		if os.IsTimeout(err) {
			t.Error("the server kept the connection")
		}
		return string(response)
	}
	expect.Contains(t, send("GET /metrics HTTP/1.1\r\nX: "+strings.Repeat("x", 20_000)+"\r\n\r\n"), "431")
	expect.Contains(t, send("POST /metrics HTTP/1.0\r\n\r\n"), "405")
	send("GET /metrics HTTP/1.1\r\n")
}

func TestWhoIsAsking(t *testing.T) {
	w := newWire(t)
	expect.Refusal(t, w.Server, w.Server.Xdpntp("top"), "not attached")
	w.Serve("--deny", "2001:db8::/32")
	watcher := w.Server.Start(w.Server.Xdpntp("top", "--json", "--interval", "1s")...)
	c4, denied := w.Client.NTP(w.Server4, false), w.Client.Dial("udp", "["+w.Server6.String()+"]:123")
	for !watcher.Ended() {
		for range 4 {
			c4.Ask()
			time.Sleep(time.Millisecond)
		}
		_, err := denied.Write((&ntp.Header{Version: 3, Mode: ntp.ModeClient}).Append(nil))
		w.Client.Must(err)
	}
	var report top.Report
	w.Server.Must(json.Unmarshal([]byte(watcher.Output()), &report))
	if len(report.Clients) != 2 || report.Distinct < 1 || report.Distinct > 2 {
		t.Fatalf("%+v", report)
	}
	first, second := report.Clients[0], report.Clients[1]
	if first.Address != w.Client4 || first.Refused != 0 || second.Address.String() != "2001:db8::" || second.Refused != second.Rate ||
		second.Version != 3 || first.Rate < 2*second.Rate || first.Rate > 8*second.Rate {
		t.Errorf("%+v", report)
	}

	_, page := w.Server.Get("/metrics")
	expect.Contains(t, page, `xdpntp_packets_total{interface="veth0",mode="client",version="3"}`, `mode="client",version="4"}`, "xdpntp_clients ")
	if address := regexp.MustCompile(`198\.18\.|2001:db8`).FindString(page); address != "" {
		t.Errorf("the metrics have a client's address")
	}
}
