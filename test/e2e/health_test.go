package e2e_test

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

// askFrom sends each of some clients' requests to an address, and does not wait for replies. change may be nil.
func askFrom(w *lab.Wire, clients, each int, server netip.Addr, change func(*lab.Packet)) {
	tap, p := w.Client.Tap(w.Name, false), w.Packet(server, plainRequest)
	for n := range clients {
		source := fmt.Sprintf("198.18.0.%d", 100+n)
		if server.Is6() {
			source = fmt.Sprintf("2001:db8:1::%x", 1+n)
		}
		p.From = netip.AddrPortFrom(netip.MustParseAddr(source), 40123)
		if change != nil {
			change(&p)
		}
		frame := p.Frame()
		for range each {
			w.Client.Must(tap.Send(frame))
		}
	}
}

// expectVerdict waits until status gives a problem or a warning, as it may, with some text.
func expectVerdict(w *lab.Wire, healthy bool, want string, args ...string) {
	w.Server.Eventually(func() error {
		report := w.Server.Status(args...)
		if said := report.Problem + strings.Join(report.Warnings, "; "); report.Healthy != healthy || !strings.Contains(said, want) {
			return fmt.Errorf("healthy is %t, with %q; want %q", report.Healthy, said, want)
		}
		return nil
	})
}

func TestHealthComesFromWhatHappensToRequests(t *testing.T) {
	const noClient = "no client has got time"
	added := netip.MustParseAddr("198.18.0.77")
	for name, c := range map[string]struct {
		setUp   func(*lab.Wire)
		asked   netip.Addr
		healthy bool
		want    string
	}{
		"an exemption":           {setUp: func(w *lab.Wire) { w.Serve("--allow", "127.0.0.1") }, healthy: true, want: "(denied)"},
		"the same, by a socket":  {setUp: func(w *lab.Wire) { w.Serve("--allow", "127.0.0.1", "--xdp-mode", "off") }, healthy: true, want: "(denied)"},
		"the same, with no host": {setUp: func(w *lab.Wire) { w.Attach("--allow", "127.0.0.1") }, healthy: true, want: "(denied)"},
		"another address":        {setUp: func(w *lab.Wire) { w.Serve("--address", "2001:db8::1") }, healthy: true, want: "`address` leaves out"},
		"routes, and no process": {setUp: func(w *lab.Wire) { w.Attach("--reply-path", "route") }, want: "(by_route)"},
		"routes, and chronyd": {setUp: func(w *lab.Wire) {
			w.Server.Reference()
			w.Attach("--reply-path", "route")
		}, healthy: true, want: "pass to the time daemon"},
		"a new address": {setUp: func(w *lab.Wire) {
			w.Attach()
			w.Server.AddAddress(w.Name, added.String()+"/24")
		}, asked: added, want: "have changed"},
		"a new MAC": {setUp: func(w *lab.Wire) {
			w.Attach("--address", "198.18.0.1")
			w.Server.IP("link set veth0 address 02:00:00:00:00:07")
		}, want: "have changed"},
		"an output firewall": {setUp: func(w *lab.Wire) {
			w.Serve("--reply-path", "route")
			w.Server.Nft("table inet t { chain o { type filter hook output priority 0; udp sport 123 drop; }; }")
		}, healthy: true, want: "(send_failed)"},
		"an input firewall": {setUp: func(w *lab.Wire) {
			w.Serve("--address", "2001:db8::1")
			w.Server.Nft("table inet t { chain i { type filter hook input priority 0; udp dport 123 drop; }; }")
		}, healthy: true, want: "input firewall"},
		"one IPv6 LAN": {setUp: func(w *lab.Wire) { w.Attach("--reply-path", "route") }, asked: netip.MustParseAddr("2001:db8::1"), want: "(by_route)"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWire(t)
			c.setUp(w)
			asked := w.Server4
			if c.asked.IsValid() {
				asked = c.asked
			}
			askFrom(w, 1, 40, asked, nil)
			if report := w.Server.Status(); !report.Healthy || strings.Contains(strings.Join(report.Warnings, ""), noClient) {
				t.Errorf("one client gives %q and %q", report.Problem, report.Warnings)
			}
			askFrom(w, 8, 3, asked, nil)
			expectVerdict(w, c.healthy, noClient)
			expectVerdict(w, c.healthy, c.want)
		})
	}
}

func TestOneReplyOutweighsAnyRefusals(t *testing.T) {
	w := newWire(t)
	w.Attach("--allow", w.Client4.String())
	askFrom(w, 8, 3, w.Server4, nil)
	expectVerdict(w, true, "(denied)")
	w.Client.NTP(w.Server4, false).Ask()
	askFrom(w, 8, 3, w.Server4, nil)
	if report := w.Server.Status(); report.Warnings != nil {
		t.Errorf("%q", report.Warnings)
	}
}

func TestNoStrangerMakesAGoodServerUnhealthy(t *testing.T) {
	for _, how := range []string{"attach", "serve", "route"} {
		t.Run(how, func(t *testing.T) {
			w := newWire(t)
			cert, key := w.Certificate()
			switch how {
			case "attach":
				w.Attach()
			case "serve":
				w.Serve("--socket=false", "--nts-cert", cert, "--nts-key", key, "--state-dir", w.Server.Dir())
			default:
				w.Serve("--reply-path", "route")
			}
			nts, _ := ntp.AppendField(plainRequest[:48:48], ntp.FieldAuthenticator, 60)
			for _, change := range []func(*lab.Packet){
				func(p *lab.Packet) { p.Payload = plainRequest[:20] },
				func(p *lab.Packet) { p.Payload = append([]byte{7<<3 | 3}, plainRequest[1:]...) },
				func(p *lab.Packet) { p.Payload = append([]byte{4<<3 | 6}, plainRequest[1:]...) },
				func(p *lab.Packet) { p.Payload = slices.Concat(plainRequest, make([]byte, 20)) },
				func(p *lab.Packet) { p.Payload = nts },
				func(p *lab.Packet) { p.ToMAC = []byte{2, 0, 0, 0, 0, 9} },
				func(p *lab.Packet) { p.Tags = [][2]uint16{{0x8100, 9}} },
				func(p *lab.Packet) { p.To = netip.MustParseAddrPort("198.18.0.99:123") },
			} {
				askFrom(w, 8, 3, w.Server4, change)
			}
			if how == "route" {
				askFrom(w, 8, 3, w.Server6, nil) // to which there is no route
				expectVerdict(w, true, "(send_failed)")
			}
			if report := w.Server.Status(); !report.Healthy {
				t.Error(report.Problem)
			}
		})
	}
}

func TestValidateServeAndAttachAllWarnOfServingNobody(t *testing.T) {
	w := newWire(t)
	for setting, want := range map[string]string{`allow = "127.0.0.1"`: "nobody is served", `address = "198.19.9.9"`: "names none of this host's"} {
		file := w.Server.File("x.toml", setting)
		expect.Contains(t, w.Server.MustRun(lab.Binary(), "validate", file), want)
		expect.Contains(t, w.Attach("--config", file), want)
		daemon := w.Serve("--config", file)
		expect.Contains(t, daemon.Output(), want)
		daemon.Stop()
	}
	w.Serve("--address", "0.0.0.0", "--address", "::", "--socket=false")
	expect.Serves(t, w.Client, w.Addresses()...)
}

func TestASecondServerIsNeitherCountedNorDetached(t *testing.T) {
	a := newWire(t)
	h := a.Server
	b := lab.Connect(h, h.Host(), 1, 1)
	fileA, fileB := h.File("a.toml", `interface = "veth0"`), h.File("b.toml", `interface = "veth1"`)
	b.Attach()
	daemon := a.Serve("--config", fileA, "--persist")
	h.Must(h.Netlink.LinkSetDown(h.Link(a.Name)))
	expectVerdict(a, false, "link is down")
	daemon.Stop()
	expectVerdict(a, false, "link is down", "--config", fileA)
	expectVerdict(a, true, "", "--config", fileB)

	h.Must(os.WriteFile(fileA, []byte("broken"), 0o600))
	if output := h.MustRun(h.Xdpntp("detach", "--all", "--config", fileA)...); output != "veth0: detached\n" {
		t.Error(output)
	}
	b.Client.NTP(b.Server4, false).Ask()
}
