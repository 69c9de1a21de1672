// Package keys authenticates packets with symmetric keys (RFC 5905, RFC 8573).
package keys

import (
	"crypto/subtle"
	"encoding/binary"
	"hash"
	"net/netip"
	"slices"
	"sync"

	"xdpntp/internal/protocol/ntp"
)

// Key is one symmetric key. Any number of goroutines may use it.
type Key struct {
	ID uint32
	// prefix is the secret, for a hash; a CMAC has it inside.
	prefix  []byte
	size    int
	newHash func() hash.Hash
	hashes  sync.Pool
	// trusted, if not empty, is the only peers that may use the key.
	trusted []netip.Prefix
}

// hasher is a hash with room for its result.
type hasher struct {
	hash.Hash
	sum []byte
}

// digestLen is 20 at most in version 4, where anything longer would read as an
// extension field (RFC 7822 section 7.5).
func (k *Key) digestLen(version uint8) int {
	if version == 4 {
		return min(k.size, 20)
	}
	return k.size
}

func (k *Key) hash(data []byte) *hasher {
	h, ok := k.hashes.Get().(*hasher)
	if !ok {
		h = &hasher{Hash: k.newHash()}
	}
	h.Reset()
	h.Write(k.prefix)
	h.Write(data)
	h.sum = h.Sum(h.sum[:0])
	return h
}

// Verify reports whether a packet has this key's MAC.
func (k *Key) Verify(p *ntp.Packet) bool {
	if p.MAC == nil || p.KeyID() != k.ID {
		return false
	}
	h := k.hash(p.Signed)
	defer k.hashes.Put(h)
	return subtle.ConstantTimeCompare(p.Digest(), h.sum[:k.digestLen(p.Version)]) == 1
}

// Len returns how much Sign adds.
func (k *Key) Len(version uint8) int {
	if version == 5 {
		return ntp.FieldHeaderLen + 4 + k.size
	}
	return 4 + k.digestLen(version)
}

// Sign appends the MAC: as a trailer, or in version 5 as a field.
func (k *Key) Sign(packet []byte, version uint8) []byte {
	h := k.hash(packet)
	defer k.hashes.Put(h)
	if version == 5 {
		packet = binary.BigEndian.AppendUint32(packet, uint32(ntp.FieldMAC)<<16|uint32(k.Len(version)))
	}
	return append(binary.BigEndian.AppendUint32(packet, k.ID), h.sum[:k.digestLen(version)]...)
}

// Trusts reports whether the key file lets an address give us time with this key.
func (k *Key) Trusts(peer netip.Addr) bool {
	return len(k.trusted) == 0 || slices.ContainsFunc(k.trusted, func(p netip.Prefix) bool { return p.Contains(peer.WithZone("")) })
}

// String keeps the secret out of logs.
func (k *Key) String() string { return "a symmetric key" }
