// Package nts is Network Time Security (RFC 8915), for NTP versions 4 and 5.
package nts

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	mathrand "math/rand/v2"

	"github.com/facebook/time/ntp/protocol/nts/aessiv"

	"xdpntp/internal/ntp"
)

const (
	keyLen      = aessiv.KeySize
	nonceLen    = 16
	tagLen      = aessiv.BlockSize
	minUniqueID = 32
	// maxCookies is how many a client keeps, and so the most that a reply brings.
	maxCookies = 8
	// authenticatorLen is the field's length, less what it encrypts.
	authenticatorLen = ntp.FieldHeaderLen + 4 + nonceLen + tagLen
)

// sessionKeys are a session's two keys: client to server, then server to client.
type sessionKeys [2 * keyLen]byte

const (
	toServer = 0
	toClient = 1
)

func (k *sessionKeys) cipher(direction int) *aessiv.AESSIV {
	return newCipher(k[direction*keyLen:][:keyLen])
}

func newCipher(key []byte) *aessiv.AESSIV {
	c, _ := aessiv.NewAESSIV(key) // fails only for a key of another length
	return c
}

var errAuthenticator = errors.New("the NTS authenticator does not verify")

// appendAuthenticator signs a packet and encrypts some fields (section 5.6).
func appendAuthenticator(packet []byte, cipher *aessiv.AESSIV, nonce, fields []byte) []byte {
	signed := len(packet)
	packet, body := ntp.AppendField(packet, ntp.FieldAuthenticator, authenticatorLen-ntp.FieldHeaderLen+len(fields))
	binary.BigEndian.PutUint32(body, nonceLen<<16|uint32(tagLen+len(fields)))
	copy(body[4:], nonce)
	_, _ = cipher.Seal(body[:4+nonceLen], fields, packet[:signed], nonce) // in place; fails only for exabytes
	return packet
}

// openAuthenticator verifies a packet, and appends its encrypted fields to b.
func openAuthenticator(b []byte, p *ntp.Packet, cipher *aessiv.AESSIV) (ntp.Fields, error) {
	body := p.Authenticator
	if len(body) < 4 {
		return nil, errAuthenticator
	}
	nonce, sealed := int(binary.BigEndian.Uint16(body)), int(binary.BigEndian.Uint16(body[2:]))
	// A short nonce must be padded out, so that the reply has room for a full one.
	if nonce == 0 || 4+max(ntp.Padded(nonce), nonceLen)+ntp.Padded(sealed) > len(body) {
		return nil, errAuthenticator
	}
	fields, err := cipher.Open(b, body[4+ntp.Padded(nonce):][:sealed], p.Signed, body[4:4+nonce])
	if err != nil {
		return nil, errAuthenticator
	}
	return fields, nil
}

func appendCopy(packet []byte, kind uint16, content []byte) []byte {
	packet, body := ntp.AppendField(packet, kind, len(content))
	copy(body, content)
	return packet
}

// nonces hands out random bytes, from a generator that the system's seeds: asking
// that for each would take several times as long.
type nonces struct {
	generator *mathrand.ChaCha8
	last      [nonceLen]byte
}

// next returns a nonce, which lasts until the next call.
func (n *nonces) next() []byte {
	if n.generator == nil {
		var seed [32]byte
		rand.Read(seed[:])
		n.generator = mathrand.NewChaCha8(seed)
	}
	binary.NativeEndian.PutUint64(n.last[:], n.generator.Uint64())
	binary.NativeEndian.PutUint64(n.last[8:], n.generator.Uint64())
	return n.last[:]
}
