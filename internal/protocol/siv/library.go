package siv

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"slices"

	cmac "github.com/chmike/cmac-go"
	"github.com/facebook/time/ntp/protocol/nts/aessiv"
)

// sealOne needs no special instructions. The library takes only 32-byte keys.
func sealOne(m *Message) {
	library, err := aessiv.NewAESSIV(m.Key)
	if err != nil {
		sealByParts(m)
		return
	}
	sealed, _ := library.Seal(nil, m.text(), m.Associated...) // it fails only for over 126 components
	copy(m.Sealed, sealed)
}

func openOne(m *Message) {
	library, err := aessiv.NewAESSIV(m.Key)
	if err != nil {
		openByParts(m)
		return
	}
	text, err := library.Open(nil, m.Sealed, m.Associated...)
	m.Forged = err != nil
	clear(m.text())
	copy(m.text(), text)
}

// sealByParts puts AES-SIV together from CMAC and CTR. No maintained library has it
// with both 64-byte keys and a nonce.
func sealByParts(m *Message) {
	copy(m.Sealed, tagByParts(m))
	cryptByParts(m)
}

func openByParts(m *Message) {
	cryptByParts(m)
	m.Forged = subtle.ConstantTimeCompare(tagByParts(m), m.Sealed[:TagLen]) == 0
	if m.Forged {
		clear(m.text())
	}
}

func tagByParts(m *Message) []byte {
	mac, _ := cmac.New(aes.NewCipher, m.Key[:len(m.Key)/2]) // the length is one that AES takes
	sum := func(data []byte) []byte {
		mac.Reset()
		mac.Write(data)
		return mac.Sum(nil)
	}
	d := loadBlock(sum(make([]byte, blockLen)))
	for _, data := range m.Associated {
		d = d.double().xor(loadBlock(sum(data)))
	}
	text := slices.Clone(m.text())
	if len(text) < blockLen {
		text = append(append(text, 0x80), make([]byte, blockLen-1-len(text))...)
		d = d.double()
	}
	d.xorInto(text[len(text)-blockLen:])
	return sum(text)
}

func cryptByParts(m *Message) {
	if len(m.text()) == 0 {
		return
	}
	key, _ := aes.NewCipher(m.Key[len(m.Key)/2:]) // as above
	counter := [blockLen]byte(m.Sealed)
	counter[8] &^= 0x80
	counter[12] &^= 0x80
	cipher.NewCTR(key, counter[:]).XORKeyStream(m.text(), m.text())
}
