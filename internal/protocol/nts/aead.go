package nts

import (
	"errors"
	"fmt"
	"slices"
	"strconv"

	tink "github.com/tink-crypto/tink-go/v2/aead/subtle"
)

// AEAD is an algorithm, by IANA's number.
type AEAD uint16

// The algorithms.
const (
	SIV256 AEAD = 15
	SIV512 AEAD = 17
	GCMSIV AEAD = 30
)

// AEADs has them all, the quickest first.
var AEADs = []AEAD{SIV256, GCMSIV, SIV512}

func (a AEAD) String() string {
	switch a {
	case SIV256:
		return "AES-SIV-CMAC-256"
	case SIV512:
		return "AES-SIV-CMAC-512"
	case GCMSIV:
		return "AES-128-GCM-SIV"
	}
	return "AEAD " + strconv.Itoa(int(a))
}

// ParseAEADs reads a list of numbers or names.
func ParseAEADs(words []string) (list []AEAD, err error) {
	for _, word := range words {
		i := slices.IndexFunc(AEADs, func(a AEAD) bool { return word == a.String() || word == strconv.Itoa(int(a)) })
		if i < 0 {
			return nil, fmt.Errorf("use 15 (%s), 30 (%s) or 17 (%s), not %.40q", SIV256, GCMSIV, SIV512, word)
		}
		if !slices.Contains(list, AEADs[i]) {
			list = append(list, AEADs[i])
		}
	}
	if list == nil {
		return nil, errors.New("name at least one")
	}
	return list, nil
}

const maxKeyLen, gcmNonceLen = 64, 12

func (a AEAD) keyLen() int {
	switch a {
	case SIV512:
		return maxKeyLen
	case GCMSIV:
		return 16
	}
	return 32
}

// nonceLen is that of our nonces, and the room that a request must leave for one.
func (a AEAD) nonceLen() int {
	if a == GCMSIV {
		return gcmNonceLen
	}
	return nonceLen
}

// sessionKeys are a session's two keys: client to server, then server to client.
type sessionKeys struct {
	aead  AEAD
	bytes [2 * maxKeyLen]byte
}

const (
	toServer = 0
	toClient = 1
)

func (k *sessionKeys) both() []byte { return k.bytes[:2*k.aead.keyLen()] }

func (k *sessionKeys) key(direction int) []byte {
	return k.bytes[direction*k.aead.keyLen():][:k.aead.keyLen()]
}

// sealGCMSIV encrypts in place. body is room for the nonce, then the text, then room for the tag.
func sealGCMSIV(key, signed, body []byte) {
	cipher, _ := tink.NewAESGCMSIV(key)                                     // the length is right
	sealed, _ := cipher.Encrypt(body[gcmNonceLen:len(body)-tagLen], signed) // it fails only for gigabytes
	copy(body, sealed)
}

// openGCMSIV takes the nonce and what follows it.
func openGCMSIV(key, signed, body []byte) (text []byte, ok bool) {
	cipher, _ := tink.NewAESGCMSIV(key) // as above
	text, err := cipher.Decrypt(body, signed)
	return text, err == nil
}
