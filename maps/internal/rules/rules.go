// Package rules compiles allow and deny prefixes into tables in which most addresses are
// found with one read. bpf/rules.h is the C twin of the search.
//
// A table is for one family. It has the sorted *boundaries*, at which the verdict changes.
// The stretch of addresses that most of them lie in is cut into equal *blocks*, and each block
// into 32 *slots*. A block gives the verdict for each slot that no boundary divides; for the
// others, its few boundaries are searched. IPv6's blocks are cut by its upper 64 bits.
package rules

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"slices"
	"sort"

	"xdpntp/internal/bpf"
)

// Cells is tables in 16-byte cells, each of which is one of bpf/rules.h's structs. Their indexes come first.
type Cells []bpf.Boundary

const (
	slotBits    = 5
	ipv4PerCell = 4
)

// index says where a table's blocks are. After the last come one for all that is above it, and one for all that is below the first.
type index struct {
	base                                  uint64
	firstBlock                            uint32
	slotShift, blockShift, blockCountBits uint8
	allowsFirst                           bool
}

func (x index) cell() bpf.Boundary {
	low := uint64(x.firstBlock) | uint64(x.slotShift)<<32 | uint64(x.blockShift)<<40 | uint64(x.blockCountBits)<<48
	if x.allowsFirst {
		low |= 1 << 56
	}
	return bpf.Boundary{High: x.base, Low: low}
}

func indexIn(cell bpf.Boundary) index {
	return index{cell.High, uint32(cell.Low), uint8(cell.Low >> 32), uint8(cell.Low >> 40), uint8(cell.Low >> 48), cell.Low>>56 != 0}
}

// locate returns the block that an address is in, counting from the table's first, and its slot's bit.
func (x index) locate(address bpf.Boundary) (number uint64, bit uint32) {
	coarse, count := (address.High-x.base)>>x.slotShift, uint64(1)<<x.blockCountBits
	slot := (coarse<<slotBits | address.Low>>(64-slotBits)) >> x.blockShift
	bit = 1 << (slot % (1 << slotBits))
	if address.High < x.base {
		return count + 1, bit
	}
	return min(coarse>>x.blockShift, count), bit
}

func (x index) startsSlot(address bpf.Boundary) bool {
	return (address.High-x.base)%(1<<x.slotShift) == 0 && address.Low<<(slotBits-x.blockShift) == 0
}

// block has boundaries by their numbers, which count from the first cell. A table's first has an even one.
type block struct{ first, end, divided, allowed uint32 }

func (b block) cell() bpf.Boundary {
	return bpf.Boundary{High: uint64(b.first) | uint64(b.end)<<32, Low: uint64(b.divided) | uint64(b.allowed)<<32}
}

func blockIn(cell bpf.Boundary) block {
	return block{uint32(cell.High), uint32(cell.High >> 32), uint32(cell.Low), uint32(cell.Low >> 32)}
}

// number gives IPv4 the upper half, which blocks are cut by.
func number(addr netip.Addr) bpf.Boundary {
	b := addr.As16()
	if addr.Is4() {
		return bpf.Boundary{High: uint64(binary.BigEndian.Uint32(b[12:]))}
	}
	return bpf.Boundary{High: binary.BigEndian.Uint64(b[:]), Low: binary.BigEndian.Uint64(b[8:])}
}

func less(a, b bpf.Boundary) bool { return a.High < b.High || a.High == b.High && a.Low < b.Low }

func (c Cells) boundary(n uint32, ipv4 bool) bpf.Boundary {
	if !ipv4 {
		return c[n]
	}
	cell := c[n/ipv4PerCell]
	halves := [2]uint64{cell.High, cell.Low}
	return bpf.Boundary{High: uint64(uint32(halves[n/2%2] >> (n % 2 * 32)))}
}

// Allows reports whether a pair of tables, bpf.AccessRules or bpf.ControlRules, lets an address in.
func (c Cells) Allows(pair int, source netip.Addr) bool {
	source = source.Unmap()
	if source.Is6() {
		pair++
	}
	x, address := indexIn(c[pair]), number(source)
	which, bit := x.locate(address)
	b := blockIn(c[uint64(x.firstBlock)+which])
	if b.divided&bit == 0 {
		return b.allowed&bit != 0
	}
	above := func(i int) bool { return less(address, c.boundary(b.first+uint32(i), source.Is4())) }
	passed := int(b.first) + sort.Search(int(b.end-b.first), above)
	return (passed%2 == 1) != x.allowsFirst
}

// Compile makes the tables. With no allow prefix, everyone is allowed. The longest
// prefix wins, and of two equal ones deny. Only those in control may send control packets.
func Compile(allow, deny, control []netip.Prefix) Cells {
	// A long list is laid out where it is flattened. A rule makes up to two boundaries, and one block.
	const tableCount, cellsPerRule, cellsPerTable = 4, 3, 16
	cells := make(Cells, tableCount, tableCount*cellsPerTable+cellsPerRule*(len(allow)+len(deny)+len(control)))
	add := func(number int, allow, deny []netip.Prefix, others, ipv4 bool) {
		if len(cells)%2 == 1 {
			cells = append(cells, bpf.Boundary{})
		}
		t := flatten(cells[len(cells):], allow, deny, others, ipv4)
		t.chooseBlocks()
		cells = t.layOut(cells)
		cells[number] = t.cell()
	}
	add(bpf.AccessRules, allow, deny, len(allow) == 0, true)
	add(bpf.AccessRules+1, allow, deny, len(allow) == 0, false)
	add(bpf.ControlRules, control, nil, false, true)
	add(bpf.ControlRules+1, control, nil, false, false)
	return cells
}

// table is one that has yet to be laid out.
type table struct {
	index
	ipv4       bool
	boundaries []bpf.Boundary
}

// chooseBlocks makes one for every few boundaries. It leaves out a few boundaries that lie far from the rest.
func (t *table) chooseBlocks() {
	const (
		leastCountBits = 3
		strayShare     = 16 // at either end
		strayFactor    = 4
		// An IPv6 boundary takes so much memory that more blocks are not worth theirs.
		mostIPv6CountBits = 16
	)
	n := len(t.boundaries)
	if n == 0 {
		return
	}
	low, high := t.boundaries[0].High, t.boundaries[n-1].High
	innerLow, innerHigh := t.boundaries[n/strayShare].High, t.boundaries[n-1-n/strayShare].High
	if (high-low)/strayFactor > innerHigh-innerLow {
		low, high = innerLow, innerHigh
	}
	spanBits := bits.Len64(high - low)
	countBits := min(max(bits.Len(uint(n))-2, leastCountBits), spanBits)
	if !t.ipv4 {
		countBits = min(countBits, mostIPv6CountBits)
	}
	widthBits := spanBits - countBits
	t.base, t.blockCountBits = low, uint8(countBits)
	t.blockShift = uint8(min(widthBits, slotBits))
	t.slotShift = uint8(widthBits) - t.blockShift
}

func (t *table) blockCount() int { return 1<<t.blockCountBits + 2 }

// layOut returns the cells with the table after them. Its boundaries are already there, one in each cell.
func (t *table) layOut(cells Cells) Cells {
	start, count := len(cells), len(t.boundaries)
	cells = cells[:start+count+t.blockCount()]
	blocks := cells[start+count:]
	if !t.ipv4 {
		t.firstBlock = uint32(start + count)
		t.fillBlocks(blocks, uint32(start))
		return cells
	}
	t.fillBlocks(blocks, uint32(start*ipv4PerCell))
	cells = cells[:start]
	for four := range slices.Chunk(t.boundaries, ipv4PerCell) {
		var halves [2]uint64
		for i, b := range four {
			halves[i/2] |= b.High << (i % 2 * 32)
		}
		cells = append(cells, bpf.Boundary{High: halves[0], Low: halves[1]})
	}
	t.firstBlock = uint32(len(cells))
	return append(cells, blocks...)
}

// fillBlocks goes through the blocks in the order of their addresses. start is the first boundary's number.
func (t *table) fillBlocks(cells Cells, start uint32) {
	count, next := uint64(1)<<t.blockCountBits, 0
	fill := func(which uint64) {
		b := block{first: start + uint32(next)}
		if (next%2 == 1) != t.allowsFirst {
			b.allowed = ^uint32(0)
		}
		for ; next < len(t.boundaries); next++ {
			boundary := t.boundaries[next]
			in, bit := t.locate(boundary)
			if in != which {
				break
			}
			b.allowed ^= -bit // this slot, and those after it
			if which >= count {
				b.divided = ^uint32(0)
			} else if !t.startsSlot(boundary) {
				b.divided |= bit
			}
		}
		b.end = start + uint32(next)
		cells[which] = b.cell()
	}
	fill(count + 1)
	for which := range count + 1 {
		fill(which)
	}
}
