package nat

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"
)

// packet is what is known of a request. Its sender is not.
type packet struct {
	to     netip.AddrPort
	device string
}

// evaluation runs one rule on a packet. A test of what is not known is taken to pass.
type evaluation struct {
	*packet
	sets      func(name string) *members
	registers [unix.NFT_REG32_15 + 1][]byte
	// unsure means that there has been such a test.
	unsure bool
}

// rule returns the rule's verdict or NAT statement, or nil if the packet does not match.
func (e *evaluation) rule(expressions []expr.Any) expr.Any {
	for _, x := range expressions {
		switch x := x.(type) {
		case *expr.Verdict, *expr.NAT, *expr.Redir, *expr.Target:
			return x
		case *expr.Immediate:
			e.store(x.Register, x.Data)
		case *expr.Meta:
			e.store(x.Register, e.meta(x.Key))
		case *expr.Payload:
			e.store(x.DestRegister, e.payload(x))
		case *expr.Bitwise:
			e.store(x.DestRegister, masked(e.load(x.SourceRegister), x))
		case *expr.Counter, *expr.Log:
		default:
			passed := e.passes(x)
			if !passed {
				return nil
			}
			clear(e.registers[:]) // it may have loaded any
		}
	}
	return nil
}

func (e *evaluation) store(register uint32, value []byte) {
	if int(register) < len(e.registers) {
		e.registers[register] = value
	}
}

// load returns nil for what is not known.
func (e *evaluation) load(register uint32) []byte {
	if int(register) >= len(e.registers) {
		return nil
	}
	return e.registers[register]
}

func (e *evaluation) meta(key expr.MetaKey) []byte {
	switch {
	case key == expr.MetaKeyL4PROTO:
		return []byte{unix.IPPROTO_UDP}
	case key == expr.MetaKeyNFPROTO && e.to.Addr().Is4():
		return []byte{unix.NFPROTO_IPV4}
	case key == expr.MetaKeyNFPROTO:
		return []byte{unix.NFPROTO_IPV6}
	case key == expr.MetaKeyIIFNAME:
		return append([]byte(e.device), make([]byte, unix.IFNAMSIZ-len(e.device))...)
	}
	return nil
}

func (e *evaluation) payload(x *expr.Payload) []byte {
	protocolAt, destinationAt := uint32(6), uint32(24)
	if e.to.Addr().Is4() {
		protocolAt, destinationAt = 9, 16
	}
	var field []byte
	switch {
	case x.Base == expr.PayloadBaseTransportHeader && x.Offset == 2:
		field = binary.BigEndian.AppendUint16(nil, e.to.Port())
	case x.Base == expr.PayloadBaseNetworkHeader && x.Offset == protocolAt:
		field = []byte{unix.IPPROTO_UDP}
	case x.Base == expr.PayloadBaseNetworkHeader && x.Offset == destinationAt:
		field = e.to.Addr().AsSlice()
	}
	if int(x.Len) > len(field) {
		return nil
	}
	return field[:x.Len]
}

func masked(value []byte, x *expr.Bitwise) []byte {
	if len(value) != len(x.Mask) || len(value) != len(x.Xor) {
		return nil
	}
	result := slices.Clone(value)
	for i := range result {
		result[i] = result[i]&x.Mask[i] ^ x.Xor[i]
	}
	return result
}

// passes runs an expression that may be a test.
func (e *evaluation) passes(x expr.Any) bool {
	switch x := x.(type) {
	case *expr.Cmp:
		if value := e.load(x.Register); len(value) >= len(x.Data) {
			return holds(x.Op, bytes.Compare(value[:len(x.Data)], x.Data))
		}
	case *expr.Range:
		if value := e.load(x.Register); value != nil {
			within := bytes.Compare(value, x.FromData) >= 0 && bytes.Compare(value, x.ToData) <= 0
			return within == (x.Op == expr.CmpOpEq)
		}
	case *expr.Lookup:
		value := e.load(x.SourceRegister)
		set := e.sets(x.SetName)
		if value != nil && set != nil && set.hasKeysLike(value) {
			return set.contains(value) != x.Invert
		}
	case *expr.Match:
		if udp, ok := x.Info.(*xt.Udp); ok {
			within := e.to.Port() >= udp.DstPorts[0] && e.to.Port() <= udp.DstPorts[1]
			return within == (udp.InvFlags&xt.UdpInvDestPorts == 0)
		}
		if x.Name == "multiport" {
			return multiportMatches(x, e.to.Port())
		}
	}
	e.unsure = true
	return true
}

// multiportMatches reads iptables' struct xt_multiport_v1.
func multiportMatches(x *expr.Match, port uint16) bool {
	const bySource = 0
	var info struct {
		Direction, Count uint8
		Ports            [15]uint16
		StartsRange      [15]bool
		Inverted         bool
	}
	raw, ok := x.Info.(*xt.Unknown)
	if !ok {
		return true
	}
	_, err := binary.Decode(*raw, binary.NativeEndian, &info)
	if err != nil || info.Direction == bySource {
		return true
	}
	for i, first := range info.Ports[:min(int(info.Count), len(info.Ports))] {
		inRange := info.StartsRange[i] && i+1 < len(info.Ports) && port > first && port < info.Ports[i+1]
		if port == first || inRange {
			return !info.Inverted
		}
	}
	return info.Inverted
}

func holds(op expr.CmpOp, order int) bool {
	switch op {
	case expr.CmpOpEq:
		return order == 0
	case expr.CmpOpNeq:
		return order != 0
	case expr.CmpOpLt:
		return order < 0
	case expr.CmpOpLte:
		return order <= 0
	case expr.CmpOpGt:
		return order > 0
	}
	return order >= 0
}

// diverts reports whether a statement takes the packet from this host's port.
func (e *evaluation) diverts(action expr.Any) bool {
	ourPort := binary.BigEndian.AppendUint16(nil, e.to.Port())
	switch x := action.(type) {
	case *expr.NAT:
		sameAddress := x.RegAddrMin == 0 || bytes.Equal(e.load(x.RegAddrMin), e.to.Addr().AsSlice())
		samePort := x.RegProtoMin == 0 || bytes.Equal(e.load(x.RegProtoMin), ourPort)
		return x.Type == expr.NATTypeDestNAT && (!sameAddress || !samePort)
	case *expr.Redir:
		return x.RegisterProtoMin != 0 && !bytes.Equal(e.load(x.RegisterProtoMin), ourPort)
	case *expr.Target:
		return x.Name == "DNAT" || x.Name == "REDIRECT" && !keepsPort(x.Info, e.to.Port())
	}
	return false
}

// keepsPort reports whether one of iptables' REDIRECTs leaves the port as it is.
func keepsPort(info xt.InfoAny, port uint16) bool {
	var to uint16
	switch info := info.(type) {
	case *xt.NatRange:
		to = info.MinPort
	case *xt.NatIPv4MultiRangeCompat:
		for _, r := range *info {
			to = r.MinPort
		}
	default:
		return false
	}
	return to == 0 || to == port
}

// members is a set's elements.
type members struct {
	elements  []nftables.SetElement
	intervals bool
}

func (m *members) hasKeysLike(value []byte) bool {
	return len(m.elements) == 0 || len(m.elements[0].Key) == len(value)
}

func (m *members) contains(value []byte) bool {
	// In a set of intervals, the nearest element at or below the value decides.
	var nearest *nftables.SetElement
	for i := range m.elements {
		element := &m.elements[i]
		order := bytes.Compare(element.Key, value)
		if order == 0 && !element.IntervalEnd {
			return true
		}
		if order <= 0 && (nearest == nil || startsAfter(element, nearest)) {
			nearest = element
		}
	}
	return m.intervals && nearest != nil && !nearest.IntervalEnd
}

// startsAfter puts the start of an interval after the end of the one that it touches.
func startsAfter(a, b *nftables.SetElement) bool {
	order := bytes.Compare(a.Key, b.Key)
	return order > 0 || order == 0 && b.IntervalEnd
}
