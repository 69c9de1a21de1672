// Package rules compiles allow and deny prefixes into a table that can be searched without branches.
package rules

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"
	"slices"

	"xdpntp/internal/bpf"
)

// Table is the sorted addresses at which the verdict changes.
type Table struct {
	// AllowFirst is the verdict below the first of them.
	AllowFirst bool
	boundaries []bpf.Boundary
	levels     uint8
}

// Compile makes a table. With no allow prefix, everyone is allowed. The longest
// prefix wins, and of two equal ones deny.
func Compile(allow, deny []netip.Prefix) *Table {
	if len(allow)+len(deny) == 0 {
		return &Table{AllowFirst: true}
	}
	t := new(Table)
	t.boundaries, t.AllowFirst = flatten(allow, deny)
	t.levels = uint8(max(bits.Len(uint(len(t.boundaries))), 1))
	return t
}

// rule is a prefix as a stretch of 128-bit numbers.
type rule struct {
	first, last bpf.Boundary
	length      int
	allow       bool
}

func number(addr netip.Addr) bpf.Boundary {
	b := addr.As16()
	return bpf.Boundary{High: binary.BigEndian.Uint64(b[:]), Low: binary.BigEndian.Uint64(b[8:])}
}

func compare(a, b bpf.Boundary) int {
	return cmp.Or(cmp.Compare(a.High, b.High), cmp.Compare(a.Low, b.Low))
}

func newRule(prefix netip.Prefix, allow bool) rule {
	r := rule{first: number(prefix.Masked().Addr()), length: prefix.Bits() + 128 - prefix.Addr().BitLen(), allow: allow}
	r.last = bpf.Boundary{High: r.first.High | math.MaxUint64>>r.length, Low: r.first.Low | math.MaxUint64>>max(r.length-64, 0)}
	return r
}

// flatten turns nested prefixes into the sorted addresses at which the verdict
// changes, and the verdict below the first of them.
func flatten(allow, deny []netip.Prefix) (boundaries []bpf.Boundary, allowFirst bool) {
	// IPv4 lies within IPv6 here, but a rule for ::/0 must not speak for it.
	rules := []rule{newRule(netip.MustParsePrefix("::/0"), len(allow) == 0), newRule(netip.MustParsePrefix("0.0.0.0/0"), len(allow) == 0)}
	for i, prefix := range slices.Concat(allow, deny) {
		rules = append(rules, newRule(prefix, i < len(allow)))
	}
	// Each rule now comes after all that it overrides.
	slices.SortStableFunc(rules, func(a, b rule) int { return cmp.Or(compare(a.first, b.first), cmp.Compare(a.length, b.length)) })

	verdict := false
	from := func(at bpf.Boundary, allow bool) {
		if allow == verdict {
			return
		}
		verdict = allow
		if at == (bpf.Boundary{}) {
			allowFirst = allow
		} else if n := len(boundaries); n > 0 && boundaries[n-1] == at {
			boundaries = boundaries[:n-1]
		} else {
			boundaries = append(boundaries, at)
		}
	}
	var open []rule
	closeBefore := func(at bpf.Boundary) {
		for n := len(open); n > 1 && compare(open[n-1].last, at) < 0; n-- {
			low, carry := bits.Add64(open[n-1].last.Low, 1, 0)
			from(bpf.Boundary{High: open[n-1].last.High + carry, Low: low}, open[n-2].allow)
			open = open[:n-1]
		}
	}
	for _, r := range rules {
		closeBefore(r.first)
		from(r.first, r.allow)
		open = append(open, r)
	}
	closeBefore(rules[0].last)
	return boundaries, allowFirst
}

// Allows reports whether the rules let an address in.
func (t *Table) Allows(source netip.Addr) bool {
	passed, exact := slices.BinarySearchFunc(t.boundaries, number(source), compare)
	if exact {
		passed++
	}
	return (passed%2 == 1) != t.AllowFirst
}

// Levels is the depth of the tree that the XDP program searches, or 0 if there are no rules.
func (t *Table) Levels() uint8 { return t.levels }

// LayOut writes that tree as a binary heap, from slot 1.
func (t *Table) LayOut(heap []bpf.Boundary) { layOutAsHeap(heap, 1, t.boundaries) }

// Descend returns the slot of the heap that a search for an address goes on to.
func Descend(slot uint32, boundary bpf.Boundary, source netip.Addr) uint32 {
	if compare(number(source), boundary) >= 0 {
		return 2*slot + 1
	}
	return 2 * slot
}

// layOutAsHeap fills the subtree at a slot with the first of some sorted
// boundaries, and returns the rest. Spare slots get the highest address, which
// is a group's and sends no request.
func layOutAsHeap(heap []bpf.Boundary, slot int, sorted []bpf.Boundary) []bpf.Boundary {
	if slot >= len(heap) {
		return sorted
	}
	heap[slot] = bpf.Boundary{High: math.MaxUint64, Low: math.MaxUint64}
	sorted = layOutAsHeap(heap, 2*slot, sorted)
	if len(sorted) > 0 {
		heap[slot], sorted = sorted[0], sorted[1:]
	}
	return layOutAsHeap(heap, 2*slot+1, sorted)
}
