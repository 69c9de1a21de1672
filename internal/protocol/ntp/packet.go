package ntp

import (
	"encoding/binary"
)

// The extension fields of RFC 8915 and of version 5.
const (
	FieldUniqueID      = uint16(0x0104)
	FieldCookie        = uint16(0x0204)
	FieldPlaceholder   = uint16(0x0304)
	FieldAuthenticator = uint16(0x0404)

	fieldPadding       = uint16(0xf501)
	FieldMAC           = uint16(0xf502)
	fieldIDsRequest    = uint16(0xf503)
	fieldIDsResponse   = uint16(0xf504)
	fieldServerInfo    = uint16(0xf505)
	fieldCorrection    = uint16(0xf506)
	fieldReferenceTime = uint16(0xf507)
	fieldMonotonic     = uint16(0xf508)
	fieldSecondary     = uint16(0xf509)
	fieldDraft         = uint16(0xf5ff)
)

const (
	// FieldHeaderLen is a field's type and length.
	FieldHeaderLen = 4
	minFieldLen4   = 16 // RFC 7822 section 3
	// A version 4 trailer of up to this length is a MAC (RFC 7822 section 7.5).
	maxMACLen4    = 24
	keyIDLen      = 4
	correctionLen = 24
)

// Fields is a run of extension fields.
type Fields []byte

// Next splits off the first field. ok is false at the end, or if that is malformed.
func (f Fields) Next() (kind uint16, body []byte, rest Fields, ok bool) {
	if len(f) < FieldHeaderLen {
		return 0, nil, f, false
	}
	length := int(binary.BigEndian.Uint16(f[2:]))
	if length < FieldHeaderLen || Padded(length) > len(f) {
		return 0, nil, f, false
	}
	return binary.BigEndian.Uint16(f), f[FieldHeaderLen:length], f[Padded(length):], true
}

// Padded rounds a length up to whole words.
func Padded(length int) int { return (length + 3) &^ 3 }

// AppendField appends a field with a body of zeros, and returns that body too.
func AppendField(b []byte, kind uint16, length int) (packet, body []byte) {
	b = binary.BigEndian.AppendUint32(b, uint32(kind)<<16|uint32(FieldHeaderLen+length))
	start := len(b)
	b = append(b, make([]byte, Padded(length))...)
	return b, b[start : start+length]
}

// Packet is a view of a whole packet, of any mode.
type Packet struct {
	Header
	Raw []byte
	// Fields are those before the authenticator, and Signed is all before it.
	Fields Fields
	Signed []byte
	// MAC is a key ID and a digest; Authenticator is the body of NTS's field.
	MAC, Authenticator []byte
	// NTS means that some field of NTS is there.
	NTS        bool
	correction []byte
	chrony     chronyFields
}

// Parse reads a packet of at least HeaderLen bytes, or says what is wrong with it.
func (p *Packet) Parse(raw []byte) Fault {
	// Every field but the header, which Decode fills: clearing the whole struct stalls the workers.
	p.Raw, p.Signed, p.Fields, p.MAC, p.Authenticator, p.NTS, p.correction = raw, raw, nil, nil, nil, false, nil
	p.chrony = chronyFields{}
	p.Decode(raw)
	if len(raw)%4 != 0 {
		return Malformed
	}
	rest, draft := Fields(raw[HeaderLen:]), false
	for len(rest) > 0 && p.MAC == nil && p.Authenticator == nil {
		before := raw[:len(raw)-len(rest)]
		if p.Version < 4 || p.Version == 4 && len(rest) <= maxMACLen4 {
			p.Signed, p.MAC, rest = before, rest, nil
			break
		}
		kind, body, next, ok := rest.Next()
		if !ok || p.Version == 4 && (len(body)%4 != 0 || FieldHeaderLen+len(body) < minFieldLen4) {
			return Malformed
		}
		if p.Version == 5 && kind == fieldCorrection && len(next) == 0 {
			p.Signed = before
			break
		}
		switch {
		case kind == FieldAuthenticator:
			p.Signed, p.Authenticator, p.NTS = before, body, true
		case kind == FieldUniqueID || kind == FieldCookie || kind == FieldPlaceholder:
			p.NTS = true
		case p.Version == 4 && len(body) == chronyBodyLen:
			p.chrony.note(kind, body)
		case p.Version == 5 && kind == FieldMAC:
			p.Signed, p.MAC = before, body
		case p.Version == 5 && kind == fieldDraft && !SpeaksDraft(body):
			return OtherVersion
		case p.Version == 5 && kind == fieldDraft:
			draft = true
		}
		rest = next
	}
	p.Fields = p.Signed[HeaderLen:]
	return p.parseTail(rest, draft)
}

// parseTail takes what follows the authenticator. Nothing vouches for that, so
// all is ignored but a correction, which switches change on the way.
func (p *Packet) parseTail(rest Fields, draft bool) Fault {
	for len(rest) > 0 && p.Version == 5 {
		kind, body, next, ok := rest.Next()
		if !ok {
			return Malformed
		}
		rest = next
		if kind == fieldCorrection && len(body) == correctionLen && len(rest) == 0 {
			p.correction = body
		}
	}
	switch {
	case p.MAC != nil && len(p.MAC) < keyIDLen:
		return Malformed
	case p.Version == 5 && !draft:
		return OtherVersion
	}
	return NoFault
}

// KeyID returns the MAC's.
func (p *Packet) KeyID() uint32 { return binary.BigEndian.Uint32(p.MAC) }

// Digest returns the MAC, less its key ID.
func (p *Packet) Digest() []byte { return p.MAC[keyIDLen:] }
