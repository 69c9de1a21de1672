package rules

import (
	"cmp"
	"math"
	"math/bits"
	"net/netip"
	"slices"

	"xdpntp/internal/bpf"
)

// rule is a prefix as a stretch of numbers. Its length counts from the top of 128 bits.
type rule struct {
	first  bpf.Boundary
	length uint8
	deny   bool
}

func (r rule) last() bpf.Boundary {
	return bpf.Boundary{High: r.first.High | math.MaxUint64>>r.length, Low: r.first.Low | math.MaxUint64>>(max(r.length, 64)-64)}
}

// compareRules puts each rule after all that it overrides.
func compareRules(a, b rule) int {
	order := cmp.Or(cmp.Compare(a.first.High, b.first.High), cmp.Compare(a.first.Low, b.first.Low), cmp.Compare(a.length, b.length))
	switch {
	case order != 0 || a.deny == b.deny:
		return order
	case a.deny:
		return 1
	}
	return -1
}

func sortedRules(allow, deny []netip.Prefix, ipv4 bool) []rule {
	count := 0
	for _, list := range [][]netip.Prefix{allow, deny} {
		for _, prefix := range list {
			if prefix.Addr().Is4() == ipv4 {
				count++
			}
		}
	}
	rules := make([]rule, 0, count)
	add := func(prefixes []netip.Prefix, deny bool) {
		for _, prefix := range prefixes {
			if prefix.Addr().Is4() != ipv4 {
				continue
			}
			r := rule{first: number(prefix.Masked().Addr()), length: uint8(prefix.Bits()), deny: deny}
			if ipv4 {
				r.length += 32
			}
			rules = append(rules, r)
		}
	}
	add(allow, false)
	add(deny, true)
	slices.SortFunc(rules, compareRules)
	return rules
}

// flatten turns one family's nested prefixes into boundaries, which it appends to the empty slice room.
// others is the verdict where there is no rule.
func flatten(room Cells, allow, deny []netip.Prefix, others, ipv4 bool) table {
	rules := sortedRules(allow, deny, ipv4)
	t := table{ipv4: ipv4, index: index{allowsFirst: others}, boundaries: room}
	verdict := others
	from := func(at bpf.Boundary, allow bool) {
		if allow == verdict {
			return
		}
		verdict = allow
		switch n := len(t.boundaries); {
		case at == bpf.Boundary{}:
			t.allowsFirst = allow
		case n > 0 && t.boundaries[n-1] == at:
			t.boundaries = t.boundaries[:n-1]
		default:
			t.boundaries = append(t.boundaries, at)
		}
	}
	everything := rule{deny: !others}
	if ipv4 {
		everything.length = 32
	}
	open := []rule{everything}
	closeBefore := func(at bpf.Boundary) {
		for n := len(open); n > 1 && less(open[n-1].last(), at); n-- {
			last := open[n-1].last()
			low, carry := bits.Add64(last.Low, 1, 0)
			from(bpf.Boundary{High: last.High + carry, Low: low}, !open[n-2].deny)
			open = open[:n-1]
		}
	}
	for _, r := range rules {
		closeBefore(r.first)
		from(r.first, !r.deny)
		open = append(open, r)
	}
	closeBefore(everything.last())
	return t
}
