// Package nts is Network Time Security (RFC 8915), for NTP versions 4 and 5.
package nts

import (
	"crypto/rand"
	"encoding/binary"
	mathrand "math/rand/v2"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/protocol/siv"
)

const (
	nonceLen    = 16
	tagLen      = siv.TagLen
	minUniqueID = 32
	// maxCookies is how many a client keeps, and so the most that a reply brings.
	maxCookies = 8
)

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
