package e2e_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/protocol/frame"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

var (
	macvlanMAC = net.HardwareAddr{2, 0, 0, 0, 5, 5}
	// Each pair is for IPv4 and IPv6.
	byLocalRoute = [2]netip.Addr{netip.MustParseAddr("198.18.7.1"), netip.MustParseAddr("2001:db8:0:7::1")}
	byRedirect   = [2]netip.Addr{netip.MustParseAddr("198.18.8.1"), netip.MustParseAddr("2001:db8:0:8::1")}
)

const redirectedPort = 1123

// oddHost is a server that Linux delivers requests to by ways that XDP cannot see.
type oddHost struct {
	*lab.Wire
	tap  lab.Tap
	sent uint16
	// replies counts them by the client's address.
	replies map[netip.Addr]int
}

func newOddHost(t *testing.T, bridged bool) *oddHost {
	w := lab.New(t).Wire()
	h, device := w.Server, w.Name
	if bridged {
		device = "br0"
		h.IP("link add br0 address " + h.Link(w.Name).Attrs().HardwareAddr.String() + " type bridge")
		h.IP("address flush dev veth0 scope global")
		h.IP("link set veth0 master br0")
		h.IP("link set br0 up")
		h.AddAddress(device, w.Server4.String()+"/24")
		h.AddAddress(device, w.Server6.String()+"/64")
	}
	h.IP(fmt.Sprintf("link add vrrp0 link %s address %s up type macvlan mode bridge", device, macvlanMAC))
	h.AddAddress("vrrp0", "198.18.5.1/32")
	h.AddAddress("vrrp0", "2001:db8:0:5::1/128")
	for _, name := range []string{"all", device, "vrrp0"} {
		h.Sysctl("ipv4/conf/"+name+"/rp_filter", "0")
	}
	h.IP("route add local 198.18.7.0/24 dev lo")
	h.IP("route add local 2001:db8:0:7::/64 dev lo")
	h.AddRoute("198.19.0.0/16", w.Client4)
	h.AddRoute("2001:db8:8000::/33", w.Client6)
	for _, client := range []netip.Addr{w.Client4, w.Client6} {
		h.IP(fmt.Sprintf("neighbour replace %s lladdr %s dev %s", client, w.Client.Link(w.Name).Attrs().HardwareAddr, device))
	}
	h.Nft(fmt.Sprintf(`table inet odd { chain in { type nat hook prerouting priority -100;
		ip daddr %s udp dport 123 redirect; ip6 daddr %s udp dport 123 redirect; udp dport %d redirect to :123; }; }`,
		byRedirect[0], byRedirect[1], redirectedPort))
	return &oddHost{Wire: w, tap: w.Client.Tap(w.Name, true), replies: make(map[netip.Addr]int)}
}

// clientNumber returns the address of one of many clients, each a client of its own to the limits.
func clientNumber(n int, ipv6 bool) netip.Addr {
	if ipv6 {
		return netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 0x80, 0, byte(n >> 8), byte(n), 15: 1})
	}
	return netip.AddrFrom4([4]byte{198, 19, byte(n >> 8), byte(n)})
}

// oddRequest is a request, and the frames that carry it.
type oddRequest struct {
	lab.Packet
	// trailer is inside the IP packet, and padding after it.
	trailer, padding int
	// options is how many words of IPv4 options, or how many IPv6 extension headers.
	options int
	// splitAt is where a second fragment starts, from the UDP header, or 0.
	splitAt int
	// zeroLength is a UDP length that only IPv6 takes.
	zeroLength bool
}

func (o *oddHost) request(n int, ipv6 bool, mode ntp.Mode) oddRequest {
	server := map[bool]netip.Addr{false: o.Server4, true: o.Server6}[ipv6]
	p := o.Packet(server, (&ntp.Header{Version: 4, Mode: mode, Transmit: 2}).Append(nil))
	p.From = netip.AddrPortFrom(clientNumber(n, ipv6), p.From.Port())
	return oddRequest{Packet: p}
}

func (r *oddRequest) sendTo(addresses [2]netip.Addr) {
	r.To = netip.AddrPortFrom(addresses[r.To.Addr().BitLen()/128], r.To.Port())
}

func (r *oddRequest) frames(id uint16) (frames [][]byte) {
	whole := r.Frame()
	body := append(slices.Clone(whole[r.UDPOffset():]), make([]byte, r.trailer)...)
	if r.zeroLength {
		// The checksum's terms have the length twice, and only the header's changes.
		sum := lab.Checksum(slices.Concat([]byte{^body[6], ^body[7]}, []byte{^body[4], ^body[5]}))
		binary.BigEndian.PutUint32(body[4:], uint32(sum))
	}
	parts := [][]byte{body}
	if r.splitAt != 0 {
		parts = [][]byte{body[:r.splitAt], body[r.splitAt:]}
	}
	for i, part := range parts {
		ip := slices.Clone(whole[r.IPOffset():r.UDPOffset()])
		if r.To.Addr().Is4() {
			ip = r.ipv4Header(ip, id, i*r.splitAt, i+1 < len(parts), len(part))
		} else {
			ip = r.ipv6Header(ip, id, i*r.splitAt, i+1 < len(parts), len(part))
		}
		frames = append(frames, slices.Concat(whole[:r.IPOffset()], ip, part, make([]byte, r.padding)))
	}
	return frames
}

func (r *oddRequest) ipv4Header(ip []byte, id uint16, offset int, more bool, length int) []byte {
	const noOperation, moreFragments = 1, 0x2000
	ip = append(ip, slices.Repeat([]byte{noOperation}, 4*r.options)...)
	ip[0] += byte(r.options)
	binary.BigEndian.PutUint16(ip[2:], uint16(len(ip)+length))
	binary.BigEndian.PutUint16(ip[4:], id)
	binary.BigEndian.PutUint16(ip[6:], uint16(offset/8)|map[bool]uint16{true: moreFragments}[more])
	binary.BigEndian.PutUint16(ip[10:], 0)
	binary.BigEndian.PutUint16(ip[10:], lab.Checksum(ip))
	return ip
}

func (r *oddRequest) ipv6Header(ip []byte, id uint16, offset int, more bool, length int) []byte {
	next := 6 // where the last header names the one after it
	add := func(kind byte, rest ...byte) {
		ip[next], next = kind, len(ip)
		ip = append(append(ip, unix.IPPROTO_UDP, 0), rest...)
	}
	for range r.options {
		add(unix.IPPROTO_DSTOPTS, 1, 4, 0, 0, 0, 0)
	}
	if r.splitAt != 0 {
		add(unix.IPPROTO_FRAGMENT, byte(offset>>8), byte(offset)|map[bool]byte{true: 1}[more], 0, 0, byte(id>>8), byte(id))
	}
	binary.BigEndian.PutUint16(ip[4:], uint16(len(ip)-40+length))
	return ip
}

// send sends a request some times, and counts the replies so far.
func (o *oddHost) send(r oddRequest, times int) {
	for range times {
		o.sent++
		for _, f := range r.frames(o.sent) {
			o.Client.Must(o.tap.Send(f))
		}
	}
	o.collect(2 * time.Millisecond)
}

// collect counts replies until none has come for a time.
func (o *oddHost) collect(quiet time.Duration) {
	for f := o.tap.Receive(quiet); f != nil; f = o.tap.Receive(quiet) {
		var d frame.Datagram
		d.Parse(f)
		if len(d.Payload) > 0 {
			o.replies[d.Destination().Addr()]++
		}
	}
}

// expectReplies waits for each client's replies, and then for any beyond them.
func (o *oddHost) expectReplies(t *testing.T, want map[netip.Addr]int, describe func(netip.Addr) string) {
	t.Helper()
	wrong := func() (clients []netip.Addr) {
		for client, n := range want {
			if o.replies[client] != n {
				clients = append(clients, client)
			}
		}
		return clients
	}
	for deadline := time.Now().Add(10 * time.Second); len(wrong()) > 0 && time.Now().Before(deadline); {
		o.collect(50 * time.Millisecond)
	}
	o.collect(300 * time.Millisecond)
	for _, client := range wrong()[:min(len(wrong()), 10)] {
		t.Errorf("%s got %d replies, want %d: %s", client, o.replies[client], want[client], describe(client))
	}
}

// forEachListener runs a test with the port free, and with chronyd on it.
func forEachListener(t *testing.T, bridged bool, test func(t *testing.T, o *oddHost)) {
	for _, listener := range []string{"our socket", "chronyd"} {
		t.Run(listener, func(t *testing.T) {
			t.Parallel()
			o := newOddHost(t, bridged)
			if listener == "chronyd" {
				o.Server.Reference()
			}
			test(t, o)
		})
	}
}

func limitTo(burst int) []string {
	return []string{"--rate-limit", "0.01", "--rate-burst", fmt.Sprint(burst), "--rate-leak", "0"}
}

func TestNoWayInEscapesTheRules(t *testing.T) {
	ways := map[string]func(*oddRequest){
		"plain":               func(*oddRequest) {},
		"a byte after UDP":    func(r *oddRequest) { r.trailer = 1 },
		"a macvlan's MAC":     func(r *oddRequest) { r.ToMAC = macvlanMAC },
		"a local route":       func(r *oddRequest) { r.sendTo(byLocalRoute) },
		"a redirect":          func(r *oddRequest) { r.sendTo(byRedirect) },
		"a port's redirect":   func(r *oddRequest) { r.To = netip.AddrPortFrom(r.To.Addr(), redirectedPort) },
		"fragments":           func(r *oddRequest) { r.splitAt = 16 },
		"IP options":          func(r *oddRequest) { r.options = 2 },
		"symmetric, as it is": func(r *oddRequest) { r.Payload[0] = 4<<3 | byte(ntp.ModeActive) },
	}
	for _, bridged := range []bool{false, true} {
		t.Run(fmt.Sprint("bridged=", bridged), func(t *testing.T) {
			forEachListener(t, bridged, func(t *testing.T, o *oddHost) {
				const denied = 0x8000
				o.Serve(append(limitTo(4), "--deny", "198.19.128.0/17", "--deny", "2001:db8:8000:8000::/49")...)
				want, names := make(map[netip.Addr]int), make(map[netip.Addr]string)
				for name, way := range ways {
					for _, ipv6 := range []bool{false, true} {
						for first, replies := range map[int]int{1: 4, denied: 0} {
							r := o.request(first+len(want), ipv6, ntp.ModeClient)
							way(&r)
							want[r.From.Addr()], names[r.From.Addr()] = replies, name
							o.send(r, 20)
						}
					}
				}
				o.expectReplies(t, want, func(client netip.Addr) string { return names[client] })
			})
		})
	}
}

// echo answers whatever Linux delivers to port 123, as a time daemon with no rules would.
func echo(h *lab.Host) {
	for _, network := range []string{"udp4", "udp6"} {
		var conn net.PacketConn
		h.Do(func() (err error) {
			conn, err = net.ListenPacket(network, ":123")
			return err
		})
		h.Cleanup(func() { conn.Close() })
		go func() {
			for packet := make([]byte, 2048); ; {
				n, from, err := conn.ReadFrom(packet)
				if err != nil {
					return
				}
				_, _ = conn.WriteTo(packet[:n], from) // a failure shows as a missing reply
			}
		}()
	}
}

func TestDropControlHoldsForEveryWayIn(t *testing.T) {
	t.Parallel()
	o := newOddHost(t, false)
	echo(o.Server)
	o.Serve("--drop-control")
	want := make(map[netip.Addr]int)
	for _, way := range []oddRequest{{}, {trailer: 1}, {options: 1}, {splitAt: 8}, {splitAt: 16}} {
		for i, ipv6 := range []bool{false, true} {
			r := way
			r.Packet = o.request(1+len(want), ipv6, ntp.ModeControl+ntp.Mode(i)).Packet // modes 6 and 7
			want[r.From.Addr()] = 0
			o.send(r, 2)
		}
	}
	// The time daemon's own sources still reach it.
	r := o.request(99, false, ntp.ModeServer)
	r.options, want[r.From.Addr()] = 1, 2
	o.send(r, 2)
	o.expectReplies(t, want, netip.Addr.String)
	if got := o.Server.Status().Filter.Dropped["control"]; got != 12 {
		t.Errorf("the filter dropped %d", got)
	}
	_, page := o.Server.Get("/metrics")
	expect.Contains(t, page, `xdpntp_dropped_total{interface="any",path="filter",reason="control"} 12`)
}

func (o *oddHost) randomRequest(random *rand.Rand, n int) oddRequest {
	sometimes := func() bool { return random.IntN(4) == 0 }
	r := o.request(n, random.IntN(2) == 0, []ntp.Mode{ntp.ModeClient, ntp.ModeClient, ntp.ModeActive}[random.IntN(3)])
	if sometimes() {
		r.ToMAC = []net.HardwareAddr{macvlanMAC, {0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, {2, 9, 9, 9, 9, 9}}[random.IntN(3)]
	}
	if sometimes() { // Linux takes a tag with ID 0 for none
		r.Tags = slices.Repeat([][2]uint16{{unix.ETH_P_8021Q, uint16(random.IntN(8)) << 13}}, 1+random.IntN(4))
	}
	if sometimes() {
		r.sendTo([][2]netip.Addr{byLocalRoute, byRedirect, {netip.MustParseAddr("198.18.9.9"), netip.MustParseAddr("2001:db8:9::9")}}[random.IntN(3)])
	}
	if sometimes() {
		r.To = netip.AddrPortFrom(r.To.Addr(), []uint16{redirectedPort, 124}[random.IntN(2)])
	}
	if sometimes() {
		r.Payload, _ = ntp.AppendField(r.Payload, 0x7777, 24)
	}
	if sometimes() {
		r.trailer = 1 + random.IntN(9)
	}
	if sometimes() {
		r.padding = 1 + random.IntN(60)
	}
	if sometimes() {
		r.options = 1 + random.IntN(10)
	}
	if sometimes() {
		r.splitAt = 8 * (1 + random.IntN(6))
	}
	r.zeroLength = random.IntN(8) == 0
	return r
}

// The oracle is Linux, with no xdpntp on it. Each request is sent four times to a
// bucket of two: unjudged it gets four replies, and judged twice it gets one.
func TestWhatLinuxDeliversIsJudgedOnce(t *testing.T) {
	const cases, seed = 400, 9769
	sendAll := func(o *oddHost, times int) (requests map[netip.Addr]oddRequest) {
		random := rand.New(rand.NewPCG(seed, seed))
		requests = make(map[netip.Addr]oddRequest)
		for n := range cases {
			r := o.randomRequest(random, 1+n)
			requests[r.From.Addr()] = r
			o.send(r, times)
		}
		return requests
	}
	for _, bridged := range []bool{false, true} {
		t.Run(fmt.Sprint("bridged=", bridged), func(t *testing.T) {
			t.Parallel()
			oracle := newOddHost(t, bridged)
			oracle.Server.Reference()
			requests := sendAll(oracle, 1)
			oracle.collect(time.Second)
			want := make(map[netip.Addr]int)
			for client := range requests {
				want[client] = 2 * min(oracle.replies[client], 1) // a broadcast frame reaches the macvlan too
			}
			if n := len(oracle.replies); n < cases/3 || n > cases*9/10 {
				t.Fatalf("Linux delivered %d of %d", n, cases)
			}
			forEachListener(t, bridged, func(t *testing.T, o *oddHost) {
				o.Serve(limitTo(2)...)
				sendAll(o, 4)
				o.expectReplies(t, want, func(client netip.Addr) string { return fmt.Sprintf("%+v", requests[client]) })
			})
		})
	}
}

func TestTheFilterLeavesOtherTrafficAlone(t *testing.T) {
	near := newWire(t)
	h := near.Server
	far := lab.Connect(h, h.Host(), 1, 1)
	h.Sysctl("ipv4/ip_forward", "1")
	near.Client.AddRoute("198.18.1.0/24", near.Server4)
	far.Client.AddRoute("198.18.0.0/24", far.Server4)
	far.Client.Reference()
	h.Reference()
	near.Serve("--deny", "0.0.0.0/0", "--deny", "::/0")
	expect.SilenceExplained(h, near.Client.NTP(near.Server4, false), "denied")
	// It is forwarded, or comes by an interface that is not served, or from this host.
	near.Client.NTP(far.Client4, false).Ask()
	far.Client.NTP(far.Server6, false).Ask()
	h.NTP(near.Server4, false).Ask()
}

func TestAllOfIPv6LeavesIPv4ToTheTimeDaemon(t *testing.T) {
	t.Parallel()
	o := newOddHost(t, false)
	o.Server.Reference()
	o.Serve("--address", "::/0", "--allow", "2001:db8:ffff::/48")
	o.send(o.request(1, false, ntp.ModeClient), 5)
	o.send(o.request(1, true, ntp.ModeClient), 5)
	o.expectReplies(t, map[netip.Addr]int{clientNumber(1, false): 5, clientNumber(1, true): 0}, netip.Addr.String)
}

func TestABridgeAndItsPortChargeOnce(t *testing.T) {
	t.Parallel()
	o := newOddHost(t, true)
	o.Serve(append(limitTo(4), "-i", "br0")...)
	for range 8 {
		o.send(o.request(1, false, ntp.ModeActive), 1)
	}
	o.expectReplies(t, map[netip.Addr]int{clientNumber(1, false): 4}, netip.Addr.String)
}

func TestUntrackedRoutedRepliesAreNotMasqueraded(t *testing.T) {
	t.Parallel()
	o := newOddHost(t, false)
	second := netip.MustParseAddr("198.18.0.77")
	o.Server.AddAddress(o.Name, second.String()+"/24")
	o.Server.Nft(`table inet uplink { chain nat { type nat hook postrouting priority 100; masquerade; };
		chain raw { type filter hook output priority raw; udp sport 123 notrack; }; }`)
	o.Serve("--reply-path", "route")
	expect.Serves(t, o.Client, second)
}
