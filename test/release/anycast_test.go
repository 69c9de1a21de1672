//go:build release

package release_test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"xdpntp/internal/protocol/client"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

var service = []netip.Addr{netip.MustParseAddr("198.19.123.123"), netip.MustParseAddr("2001:db8:123::123")}

func startBIRD(h *lab.Host, config string) (socket string) {
	socket = filepath.Join(h.Dir(), "bird.ctl")
	h.Start(h.Tool("sbin/bird"), "-f", "-s", socket, "-c", h.File("bird.conf", "log stderr all;\n"+config))
	return socket
}

// node is a server whose stratum tells it from the other.
type node struct {
	*lab.Wire
	chronyd *lab.Chronyd
}

func TestAnycast(t *testing.T) {
	l := lab.New(t)
	router := l.Host()
	for name, value := range map[string]string{
		"ipv4/ip_forward": "1", "ipv6/conf/all/forwarding": "1", "ipv4/fib_multipath_hash_policy": "1", "ipv6/fib_multipath_hash_policy": "1",
	} {
		router.Sysctl(name, value)
	}
	edge := lab.Connect(router, l.Host(), 0, 1)
	clients := edge.Client
	clients.AddRoute("198.18.0.0/15", edge.Server4)
	clients.AddRoute("2001:db8::/32", edge.Server6)
	recipe, err := os.ReadFile(inProject(t, "packaging/anycast/bird.conf"))
	l.Must(err)

	routerConfig := `router id 198.18.0.1; protocol device {}
protocol kernel { ipv4 { export all; }; merge paths; }
protocol kernel { ipv6 { export all; }; merge paths; }
`
	var (
		nodes     []node
		cert, key string
	)
	state := l.Dir()
	for n := 1; n <= 2; n++ {
		w := lab.Connect(l.Host(), router, n, 1)
		h := w.Server
		h.AddAddress("lo", service[0].String()+"/32")
		h.AddAddress("lo", service[1].String()+"/128")
		h.AddRoute("198.18.0.0/24", w.Client4)
		h.AddRoute("2001:db8::/64", w.Client6)
		if n == 1 {
			cert, key = w.Certificate()
		}
		nodes = append(nodes, node{w, h.Chronyd(fmt.Sprint("local stratum ", n), "port 0")})
		w.Serve("--source", "chrony", "--holdover", "2s", "--nts-cert", cert, "--nts-key", key, "--state-dir", state)
		socket := startBIRD(h, strings.ReplaceAll(string(recipe), "198.18.1.", fmt.Sprintf("198.18.%d.", n)))
		h.Start("env", "PATH="+h.Tool("sbin")+":/usr/bin:/bin", inProject(t, "packaging/anycast/follow-health"), "-s", socket)
		routerConfig += fmt.Sprintf("protocol bgp { local as 64600; neighbor %s as 64601; connect delay time 1; "+
			"ipv4 { import all; export none; }; ipv6 { import all; export none; }; }\n", w.Server4)
	}
	startBIRD(router, routerConfig)

	// Each client has its own port, and so its own node.
	awaitStrata := func(want ...uint8) {
		t.Helper()
		for _, address := range service {
			l.Eventually(func() error {
				var got []uint8
				for range 24 {
					c := clients.NTP(address, false)
					m, err := c.Try()
					if err != nil {
						return err
					}
					got = append(got, m.Reply.Stratum)
				}
				slices.Sort(got)
				if !slices.Equal(slices.Compact(got), want) {
					return fmt.Errorf("%s has strata %v, want %v", address, got, want)
				}
				return nil
			})
		}
	}
	awaitStrata(1, 2)
	expect.Serves(t, clients, service...)

	// Cookies from the first node are good at both.
	for seen := map[uint8]bool{}; len(seen) < 2; {
		c := clients.NTPWith(netip.AddrPortFrom(service[0], ntp.Port), client.Options{Version: 4, NTS: nodes[0].Session(cert, 4)})
		seen[c.Ask().Reply.Stratum] = true
	}

	nodes[0].chronyd.Stop()
	awaitStrata(2)
	nodes[0].Server.Chronyd("local stratum 1", "port 0")
	awaitStrata(1, 2)
}
