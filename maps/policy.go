package maps

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"math"
	"math/bits"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/maps/internal/limit"
	"xdpntp/maps/internal/rules"
)

// Policy says whom to serve, and how much. Its zero value serves everyone on port 123.
type Policy struct {
	Port uint16
	// DropControl drops modes 6 and 7 instead of passing them to the host.
	DropControl bool
	// ControlAllow has those whose modes 6 and 7 are passed all the same.
	ControlAllow []netip.Prefix

	// With no Allow prefix, everyone is allowed. The longest prefix wins, and
	// of two equal ones Deny.
	Allow, Deny []netip.Prefix

	// RateLimit is requests a second for each client, or 0 for no limit.
	RateLimit float64
	RateBurst int
	// RateLeak is the fraction of the excess that is answered all the same,
	// and RateKiss the fraction that gets a kiss-o'-death.
	RateLeak, RateKiss float64
	// LeakLimit is how many of those replies one client may get in a second, or 0 for any number.
	LeakLimit float64
	// Prefix4 and Prefix6 are how many bits of an address make a client: 32 and 64 if 0.
	Prefix4, Prefix6 int
	// MaxReplies is requests a second for everyone together, or 0 for no cap.
	MaxReplies float64

	// NTPv5 turns that version on.
	NTPv5 bool
	// KeyIDs are the symmetric keys that the workers have, and NTS says that
	// they serve that. Other authenticated requests pass to the host.
	KeyIDs []uint32
	NTS    bool

	// Addresses, if there are any, are the only ones of this host's that are served.
	// The socket and the filter heed them; for XDP, give SetAddresses only those.
	Addresses []netip.Prefix
	// DSCP goes in every reply, and is from 0 to 63.
	DSCP int
	// ReplyByRoute hands every request to a worker, or else to the host.
	ReplyByRoute bool
	// OwnSocket means that what XDP passes reaches our UDP socket, which can answer NTS.
	OwnSocket bool
	// XDPInterleaves has the program answer interleaved requests itself, even while a worker is free.
	XDPInterleaves bool
	// PTPPort, unless 0, is where the workers serve NTP over PTP, in PTPDomain.
	PTPPort   uint16
	PTPDomain uint8
	// Owner, which may be empty, tells one server's attachments from another's.
	Owner string
}

// Gate is a policy made ready for the program and for the Go responder.
type Gate struct {
	policy    bpf.Policy
	port      uint16
	keyIDs    []uint32
	addresses []netip.Prefix
	// table is the rules as a BPF map, once any interface has needed that. All of them share it, and
	// rules is a view of it from then on. Both last until the gate is garbage.
	rules atomic.Pointer[rules.Cells]
	mu    sync.Mutex
	table *ebpf.Map
}

// Compile makes a gate.
func (p *Policy) Compile() *Gate {
	port := cmp.Or(p.Port, ntp.Port)
	g := &Gate{keyIDs: p.KeyIDs, port: port, addresses: p.Addresses, policy: bpf.Policy{
		Port: uint32(bits.ReverseBytes16(port)), DropControl: flag[uint8](p.DropControl), MinPoll: ntp.NoMinPoll,
		V5: flag[uint8](p.NTPv5), Nts: flag[uint8](p.NTS),
		TrafficClass: uint8(p.DSCP << 2), ByRoute: flag[uint8](p.ReplyByRoute), OwnSocket: flag[uint8](p.OwnSocket),
		AllowRules: uint32(len(p.Allow)), DenyRules: uint32(len(p.Deny)), RateLimit: math.Float64bits(p.RateLimit), MaxReplies: math.Float64bits(p.MaxReplies),
		XdpInterleaves: flag[uint64](p.XDPInterleaves), PtpPort: bits.ReverseBytes16(p.PTPPort), PtpDomain: p.PTPDomain,
		Mask4: mask(96 + cmp.Or(p.Prefix4, 32)), Mask6: mask(cmp.Or(p.Prefix6, 64)),
	}}
	c := &g.policy
	c.SomeAddresses, c.Owner = flag[uint8](len(p.Addresses) > 0 && !coversAll(p.Addresses)), digestOf(p.Owner)
	cells := rules.Compile(p.Allow, p.Deny, p.ControlAllow)
	g.rules.Store(&cells)
	copy(c.TopRules[:], cells)
	c.RuleLevels = flag[uint8](len(p.Allow)+len(p.Deny) > 0)
	limit.SetRate(c, p.RateLimit, p.RateBurst, p.RateLeak, p.RateKiss)
	limit.SetLeakLimit(c, p.LeakLimit)
	limit.SetCap(c, p.MaxReplies)
	c.Restricts = flag[uint8](c.RuleLevels != 0 || c.RateInterval != 0 || c.CapInterval != 0)
	return g
}

func coversAll(prefixes []netip.Prefix) bool {
	all := func(family netip.Addr) bool { return slices.Contains(prefixes, netip.PrefixFrom(family, 0)) }
	return all(netip.IPv4Unspecified()) && all(netip.IPv6Unspecified())
}

func digestOf(owner string) uint64 {
	if owner == "" {
		return 0
	}
	sum := sha256.Sum256([]byte(owner))
	return binary.BigEndian.Uint64(sum[:])
}

func mask(length int) bpf.Address {
	return addressKey(netip.AddrFrom16([16]byte(net.CIDRMask(length, 128))))
}

// Port returns the UDP port that is served.
func (g *Gate) Port() uint16 { return g.port }

// MinPoll returns the poll interval that keeps a client within the rate limit.
func (g *Gate) MinPoll() int8 { return g.policy.MinPoll }

// NTPv5 reports whether that version is served.
func (g *Gate) NTPv5() bool { return g.policy.V5 != 0 }

// TrafficClass returns the byte that replies have for IPv4's TOS, or IPv6's traffic class.
func (g *Gate) TrafficClass() uint8 { return g.policy.TrafficClass }

// Serves reports whether one of this host's addresses is to be served.
func (g *Gate) Serves(address netip.Addr) bool {
	return len(g.addresses) == 0 || slices.ContainsFunc(g.addresses, func(p netip.Prefix) bool { return p.Contains(address) })
}

// Names reports whether the policy picks an address out, and does not just serve it with all the others.
func (g *Gate) Names(address netip.Addr) bool {
	return slices.ContainsFunc(g.addresses, func(p netip.Prefix) bool { return p.Bits() > 0 && p.Contains(address) })
}

// Allows reports whether the access rules let an address in.
func (g *Gate) Allows(source netip.Addr) bool {
	allowed := g.policy.RuleLevels == 0 || g.rules.Load().Allows(bpf.AccessRules, source)
	runtime.KeepAlive(g)
	return allowed
}

// Rule returns the prefix that decides for an address, which is not valid if there is none, and the verdict.
func (p *Policy) Rule(source netip.Addr) (prefix netip.Prefix, allow bool) {
	allow = len(p.Allow) == 0
	search := func(rules []netip.Prefix, verdict bool) {
		for _, rule := range rules {
			if rule.Contains(source) && rule.Bits() >= prefix.Bits() {
				prefix, allow = rule, verdict
			}
		}
	}
	search(p.Allow, true)
	search(p.Deny, false)
	return prefix, allow
}
