package nts

import (
	"encoding/binary"

	"github.com/facebook/time/ntp/protocol/nts/aessiv"
)

// A cookie is the ID of the key that sealed it, a nonce, and the session's keys, sealed.
const (
	idLen     = 4
	cookieLen = idLen + nonceLen + tagLen + len(sessionKeys{})
)

// Ring is the cookie keys that are good at one time. Any number of goroutines may use it.
type Ring struct {
	firstID uint32
	ciphers []*aessiv.AESSIV
	// current is the one that seals. The next opens too, for a server that
	// shares the keys and whose clock is a little ahead.
	current int
}

// sealing returns the ID of the current key.
func (r *Ring) sealing() uint32 { return r.firstID + uint32(r.current) }

func (r *Ring) seal(cookie []byte, keys *sessionKeys, nonce []byte) {
	binary.BigEndian.PutUint32(cookie, r.sealing())
	copy(cookie[idLen:], nonce)
	_, _ = r.ciphers[r.current].Seal(cookie[:idLen+nonceLen], keys[:], nonce) // in place; fails only for exabytes
}

func (r *Ring) open(cookie []byte, keys *sessionKeys) bool {
	if len(cookie) != cookieLen {
		return false
	}
	index := binary.BigEndian.Uint32(cookie) - r.firstID
	if index >= uint32(len(r.ciphers)) {
		return false
	}
	_, err := r.ciphers[index].Open(keys[:0], cookie[idLen+nonceLen:], cookie[idLen:idLen+nonceLen])
	return err == nil
}
