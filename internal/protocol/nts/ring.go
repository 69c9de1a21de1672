package nts

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"encoding/binary"
	"slices"
)

const idLen = 4

// cookieLen tells the algorithms apart. A cookie is the ID of the key that sealed
// it, a nonce, and the session's keys, sealed.
func cookieLen(aead AEAD) int { return idLen + nonceLen + 2*aead.keyLen() + tagLen }

// cookieKey seals with AES-GCM, which is several times quicker than AES-SIV.
type cookieKey struct {
	aead cipher.AEAD
	// hider makes nonces, which are public, out of what is secret.
	hider cipher.Block
}

// newCookieKey cannot fail: the lengths are right.
func newCookieKey(secret []byte) (k cookieKey) {
	block, _ := aes.NewCipher(derive(secret, "cookie"))
	k.aead, _ = cipher.NewGCMWithNonceSize(block, nonceLen) // 96 random bits would repeat too soon
	k.hider, _ = aes.NewCipher(derive(secret, "nonce"))
	return k
}

// Ring is the cookie keys that are good at one time. Any number of goroutines may use it.
type Ring struct {
	firstID uint32
	keys    []cookieKey
	// current is the one that seals. The next opens too, for a server that
	// shares the keys and whose clock is a little ahead.
	current int
}

// sealing returns the ID of the current key.
func (r *Ring) sealing() uint32 { return r.firstID + uint32(r.current) }

func (r *Ring) seal(cookie []byte, keys *sessionKeys, random []byte) {
	binary.BigEndian.PutUint32(cookie, r.sealing())
	// Two cookies must never share a nonce (section 6). This one depends on the
	// session too, so random bytes that repeat, as in a cloned machine, do no harm.
	key, nonce := &r.keys[r.current], cookie[idLen:idLen+nonceLen]
	subtle.XORBytes(nonce, random, keys.bytes[:nonceLen])
	key.hider.Encrypt(nonce, nonce)
	key.aead.Seal(cookie[:idLen+nonceLen], nonce, keys.both(), nil)
}

func (r *Ring) open(cookie []byte, keys *sessionKeys) bool {
	which := slices.IndexFunc(AEADs, func(a AEAD) bool { return cookieLen(a) == len(cookie) })
	if which < 0 {
		return false
	}
	keys.aead = AEADs[which]
	index := binary.BigEndian.Uint32(cookie) - r.firstID
	if index >= uint32(len(r.keys)) {
		return false
	}
	_, err := r.keys[index].aead.Open(keys.bytes[:0], cookie[idLen:idLen+nonceLen], cookie[idLen+nonceLen:], nil)
	return err == nil
}
