package rules

import (
	"encoding/binary"
	"net/netip"

	"xdpntp/internal/bpf"
)

// HeapAllows asks layout 2's rules: one binary heap of both families' boundaries, from slot 1.
func (c Cells) HeapAllows(levels uint8, allowsFirst bool, source netip.Addr) bool {
	b := source.As16()
	address := bpf.Boundary{High: binary.BigEndian.Uint64(b[:]), Low: binary.BigEndian.Uint64(b[8:])}
	slot := 1
	for range levels {
		passed := !less(address, c[slot])
		slot *= 2
		if passed {
			slot++
		}
	}
	return (slot%2 == 1) != allowsFirst
}
