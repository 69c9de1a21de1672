package rules

import (
	"math/rand/v2"
	"net/netip"
	"testing"

	"xdpntp/internal/bpf"
)

// nearby returns an address that differs from another in up to so many of its last bits.
func nearby(r *rand.Rand, addr netip.Addr, bits int) netip.Addr {
	b := addr.AsSlice()
	for i := range min(bits, addr.BitLen()) {
		b[len(b)-1-i/8] ^= byte(r.IntN(2)) << (i % 8)
	}
	addr, _ = netip.AddrFromSlice(b)
	return addr
}

func lastOf(p netip.Prefix) netip.Addr {
	b := p.Addr().AsSlice()
	for i := p.Bits(); i < 8*len(b); i++ {
		b[i/8] |= 0x80 >> (i % 8)
	}
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

func longestMatch(allow, deny []netip.Prefix, others bool, addr netip.Addr) bool {
	longest, verdict := -1, others
	for i, list := range [][]netip.Prefix{allow, deny} {
		for _, p := range list {
			if p.Contains(addr) && p.Bits() >= longest {
				longest, verdict = p.Bits(), i == 0
			}
		}
	}
	return verdict
}

func TestTablesAgreeWithTheLongestMatch(t *testing.T) {
	var centres []netip.Addr
	for _, text := range []string{"0.0.0.0", "198.18.7.9", "255.255.255.255", "::", "2001:db8:5:6::7", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"} {
		centres = append(centres, netip.MustParseAddr(text))
	}
	for seed := range uint64(400) {
		r := rand.New(rand.NewPCG(seed, 0))
		spread, width, crowd := r.IntN(129), 1+r.IntN(129), centres[r.IntN(len(centres))]
		var lists [3][]netip.Prefix
		var probes []netip.Addr
		for range r.IntN(1 << r.IntN(9)) {
			addr := nearby(r, crowd, spread)
			if r.IntN(20) == 0 {
				addr = nearby(r, centres[r.IntN(len(centres))], r.IntN(129))
			}
			p := netip.PrefixFrom(addr, max(addr.BitLen()-r.IntN(width), 0)).Masked()
			which := r.IntN(3)
			lists[which] = append(lists[which], p)
			probes = append(probes, p.Addr().Prev(), p.Addr(), lastOf(p), lastOf(p).Next(), nearby(r, addr, r.IntN(129)))
		}
		allow, deny, control := lists[0][:len(lists[0])*int(seed%2)], lists[1], lists[2]
		cells := Compile(allow, deny, control)
		for _, addr := range append(probes, centres...) {
			if !addr.IsValid() || addr.Is4In6() {
				continue
			}
			if want := longestMatch(allow, deny, len(allow) == 0, addr); cells.Allows(bpf.AccessRules, addr) != want {
				t.Fatalf("seed %d: %s should be %t with %v less %v", seed, addr, want, allow, deny)
			}
			if want := longestMatch(control, nil, false, addr); cells.Allows(bpf.ControlRules, addr) != want {
				t.Fatalf("seed %d: %s should be %t with %v", seed, addr, want, control)
			}
		}
	}
}

func TestFewClientsNeedASearchOfABlocklist(t *testing.T) {
	const listed, clients = 200_000, 10_000
	r := rand.New(rand.NewPCG(1, 0))
	deny := make([]netip.Prefix, listed)
	for i := range deny {
		deny[i] = netip.PrefixFrom(nearby(r, netip.IPv4Unspecified(), 32), 32)
	}
	cells := Compile(nil, deny, nil)
	x, searches := indexIn(cells[bpf.AccessRules]), 0
	for range clients {
		which, bit := x.locate(bpf.Boundary{High: uint64(r.Uint32())})
		if blockIn(cells[uint64(x.firstBlock)+which]).divided&bit != 0 {
			searches++
		}
	}
	if perRule := 16 * len(cells) / listed; searches > clients/15 || perRule > 24 {
		t.Errorf("%d of %d clients need a search, and a rule takes %d bytes", searches, clients, perRule)
	}
}
