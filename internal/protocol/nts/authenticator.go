package nts

import (
	"encoding/binary"
	"slices"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/protocol/siv"
)

// authenticator is the work on one packet's authenticator field (section 5.6).
type authenticator struct {
	associated [2][]byte
	// fields are the encrypted ones, once verified is set.
	fields   ntp.Fields
	verified bool
	copy     [1500]byte
}

// Batch gathers the AES-SIV work of several packets, which is quicker done together.
// One goroutine at a time may use it.
type Batch struct {
	engine   siv.Engine
	messages []siv.Message
	opening  []*authenticator
}

// BatchSize is how many packets are worth gathering.
const BatchSize = siv.Lanes

// add fills the message in where it lies: copying one that was just written stalls the processor.
func (b *Batch) add(key []byte, associated [][]byte, sealed []byte) {
	b.messages = slices.Grow(b.messages, 1)[:len(b.messages)+1]
	m := &b.messages[len(b.messages)-1]
	m.Key, m.Associated, m.Sealed = key, associated, sealed
}

// authenticatorLen is the field's length, less what it encrypts.
func authenticatorLen(aead AEAD) int { return ntp.FieldHeaderLen + 4 + aead.nonceLen() + tagLen }

// append adds the field to a packet. It is complete after the batch's Seal, until which the packet must not move.
func (a *authenticator) append(b *Batch, packet []byte, keys *sessionKeys, direction int, nonce, fields []byte) []byte {
	signed, room := len(packet), keys.aead.nonceLen()
	packet, body := ntp.AppendField(packet, ntp.FieldAuthenticator, authenticatorLen(keys.aead)-ntp.FieldHeaderLen+len(fields))
	binary.BigEndian.PutUint32(body, uint32(room<<16|(tagLen+len(fields))))
	body = body[4:]
	if keys.aead == GCMSIV {
		copy(body[room:], fields)
		sealGCMSIV(keys.key(direction), packet[:signed], body)
		return packet
	}
	copy(body, nonce)
	copy(body[room+tagLen:], fields)
	a.associated[0], a.associated[1] = packet[:signed], body[:room]
	b.add(keys.key(direction), a.associated[:], body[room:])
	return packet
}

// lengthsIn returns those of a field's nonce and ciphertext. ok is false if they do not fit it. A
// short nonce must be padded out, so that the reply has room for a full one.
func lengthsIn(field []byte, aead AEAD) (nonce, sealed int, ok bool) {
	if len(field) < 4 {
		return 0, 0, false
	}
	nonce, sealed = int(binary.BigEndian.Uint16(field)), int(binary.BigEndian.Uint16(field[2:]))
	return nonce, sealed, max(ntp.Padded(nonce), aead.nonceLen())+ntp.Padded(sealed) <= len(field)-4
}

// open checks a packet's field. The result is there after the batch's Open.
func (a *authenticator) open(b *Batch, p *ntp.Packet, keys *sessionKeys, direction int) {
	a.fields, a.verified = nil, false
	nonce, sealed, ok := lengthsIn(p.Authenticator, keys.aead)
	if !ok || nonce == 0 || sealed < tagLen {
		return
	}
	body := p.Authenticator[4:]
	if keys.aead == GCMSIV {
		if nonce == keys.aead.nonceLen() {
			a.fields, a.verified = openGCMSIV(keys.key(direction), p.Signed, body[:nonce+sealed])
		}
		return
	}
	a.associated[0], a.associated[1] = p.Signed, body[:nonce]
	text := append(a.copy[:0], body[ntp.Padded(nonce):][:sealed]...)
	b.add(keys.key(direction), a.associated[:], text)
	b.opening = append(b.opening, a)
}

// Open finishes opening the packets that have been given since the last call.
func (b *Batch) Open() {
	b.engine.Open(b.messages)
	for i, a := range b.opening {
		if !b.messages[i].Forged {
			a.fields, a.verified = b.messages[i].Sealed[tagLen:], true
		}
	}
	b.messages, b.opening = b.messages[:0], b.opening[:0]
}

// Seal finishes sealing them.
func (b *Batch) Seal() {
	b.engine.Seal(b.messages)
	b.messages = b.messages[:0]
}
