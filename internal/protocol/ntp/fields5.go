package ntp

import (
	"crypto/rand"
	"encoding/binary"
)

// Identity is what version 5's fields tell of a server beyond its clock state.
type Identity struct {
	ownID [16]byte
	// filter has our ID and our source's.
	filter [BloomFilterLen]byte
}

// Next returns the identity that goes with a new clock state. i is nil for the first.
func (i *Identity) Next(c *Clock) *Identity {
	var n Identity
	if i == nil {
		rand.Read(n.ownID[:])
	} else {
		n.ownID = i.ownID
	}
	n.fillFilter(c)
	return &n
}

// Named returns a copy with another ID of its own.
func (i Identity) Named(id [16]byte, c *Clock) *Identity {
	i.ownID = id
	i.fillFilter(c)
	return &i
}

func (i *Identity) fillFilter(c *Clock) {
	clear(i.filter[:])
	i.addToFilter(i.ownID[:])
	if c.Stratum != 0 {
		i.addToFilter(c.SourceId[:])
	}
}

// addToFilter sets the ten bits that an ID's 12-bit parts name.
func (i *Identity) addToFilter(id []byte) {
	for part := range 10 {
		bit := binary.BigEndian.Uint16(id[part*3/2:]) >> (4 - part%2*4) & 0xfff
		i.filter[bit/8] |= 1 << (bit % 8)
	}
}

// AppendFields answers a version 5 request's fields. It pads so that the reply
// is as long as the request once an authenticator of some length, and then
// AppendCorrection, have been added.
func (x *Exchange) AppendFields(b []byte, request *Packet, server *Identity, authenticatorLen int) []byte {
	for kind, body, rest, ok := request.Fields.Next(); ok; kind, body, rest, ok = rest.Next() {
		if kind == fieldDraft {
			var name []byte
			b, name = AppendField(b, kind, len(body))
			copy(name, body)
		} else if server != nil {
			b = x.appendAnswer(b, kind, body, server)
		}
	}
	spare := len(request.Raw) - len(b) - authenticatorLen
	if request.correction != nil {
		spare -= FieldHeaderLen + correctionLen
	}
	if spare >= FieldHeaderLen {
		b, _ = AppendField(b, fieldPadding, spare-FieldHeaderLen)
	}
	return b
}

// appendAnswer adds no more than the request's field took, and nothing for one
// that is unknown, has the wrong length, or asks for what we lack.
func (x *Exchange) appendAnswer(b []byte, kind uint16, asked []byte, server *Identity) []byte {
	var body []byte
	c := x.Clock
	switch {
	case kind == fieldIDsRequest && len(asked) >= 2:
		if offset := int(binary.BigEndian.Uint16(asked)); offset+len(asked) <= len(server.filter) {
			b, body = AppendField(b, fieldIDsResponse, len(asked))
			copy(body, server.filter[offset:])
		}
	case kind == fieldServerInfo && len(asked) == 4:
		b, body = AppendField(b, kind, len(asked))
		binary.BigEndian.PutUint16(body, 0b11111) // versions 1 to 5
	case kind == fieldReferenceTime && len(asked) == 8:
		var reply Header
		reply.Decode(b)
		b, body = AppendField(b, kind, len(asked))
		binary.BigEndian.PutUint64(body, uint64(c.reference(c.Time(x.Received))+c.secondsAhead(reply.Timescale(), x.Received)*Second))
	case kind == fieldMonotonic && len(asked) == 12:
		b, body = AppendField(b, kind, len(asked))
		binary.BigEndian.PutUint32(body, c.MonotonicEpoch)
		binary.BigEndian.PutUint64(body[4:], uint64(c.monotonic(x.Received)))
	case kind == fieldSecondary && len(asked) == 12 && c.timescale(Timescale(asked[0])) == Timescale(asked[0]):
		b, body = AppendField(b, kind, len(asked))
		// Around a leap second it is left at zero.
		body[0] = asked[0]
		if c.Synchronised(x.Received) {
			var reply Header
			reply.Decode(b)
			t := reply.Receive + (c.secondsAhead(Timescale(asked[0]), x.Received)-c.secondsAhead(reply.Timescale(), x.Received))*Second
			body[1] = c.era(t)
			binary.BigEndian.PutUint64(body[4:], uint64(t))
		}
	}
	return b
}

// AppendCorrection ends a reply with the delay that switches added up for its
// request, if that asked.
func AppendCorrection(b []byte, request *Packet) []byte {
	if request.correction == nil {
		return b
	}
	b, body := AppendField(b, fieldCorrection, correctionLen)
	copy(body, request.correction[12:22]) // the delay and its path ID become the origin's
	return b
}

// AppendDraft appends the field that every version 5 packet has.
func AppendDraft(b []byte) []byte {
	b, body := AppendField(b, fieldDraft, len(Draft))
	copy(body, Draft)
	return b
}
