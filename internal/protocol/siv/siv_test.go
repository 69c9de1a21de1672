package siv

import (
	"bytes"
	"encoding/hex"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/facebook/time/ntp/protocol/nts/aessiv"
	tink "github.com/tink-crypto/tink-go/v2/daead/subtle"
)

func unhex(s string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	return b
}

func withRoomForTag(text []byte) []byte { return append(make([]byte, TagLen), text...) }

func TestRFC5297Vectors(t *testing.T) {
	var e Engine
	for name, way := range map[string][2]func(*Message){
		"engine":   {func(m *Message) { e.Seal([]Message{*m}) }, func(m *Message) { e.Open([]Message{*m}) }},
		"library":  {sealOne, openOne},
		"by parts": {sealByParts, openByParts},
	} {
		for _, v := range []struct {
			key, plain, sealed string
			data               []string
		}{{
			"fffefdfc fbfaf9f8 f7f6f5f4 f3f2f1f0 f0f1f2f3 f4f5f6f7 f8f9fafb fcfdfeff", "11223344 55667788 99aabbcc ddee",
			"85632d07 c6e8f37f 950acd32 0a2ecc93 40c02b96 90c4dc04 daef7f6a fe5c",
			[]string{"10111213 14151617 18191a1b 1c1d1e1f 20212223 24252627"},
		}, {
			"7f7e7d7c 7b7a7978 77767574 73727170 40414243 44454647 48494a4b 4c4d4e4f",
			hex.EncodeToString([]byte("this is some plaintext to encrypt using SIV-AES")),
			"7bdb6e3b 432667eb 06f4d14b ff2fbd0f cb900f2f ddbe4043 26601965 c889bf17 dba77ceb 094fa663 b7a3f748 ba8af829 ea64ad54 4a272e9c 485b62a3 fd5c0d",
			[]string{"00112233 44556677 8899aabb ccddeeff deaddada deaddada ffeeddcc bbaa9988 77665544 33221100", "10203040 50607080 90a0", "09f91102 9d74e35b d84156c5 635688c0"},
		}} {
			m := Message{Key: unhex(v.key), Sealed: withRoomForTag(unhex(v.plain))}
			for _, d := range v.data {
				m.Associated = append(m.Associated, unhex(d))
			}
			way[0](&m)
			if !bytes.Equal(m.Sealed, unhex(v.sealed)) {
				t.Errorf("%s seals to %x", name, m.Sealed)
			}
			way[1](&m)
			if !bytes.Equal(m.text(), unhex(v.plain)) {
				t.Errorf("%s opens to %x", name, m.text())
			}
		}
	}
}

func randomBytes(r *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(r.Uint32())
	}
	return b
}

// agreeWithLibrary takes three lengths for each message, and forges some.
func agreeWithLibrary(t *testing.T, seed uint64, lengths []byte) {
	t.Helper()
	r := rand.New(rand.NewPCG(seed, 0))
	var (
		e            Engine
		messages     []Message
		plain, wants [][]byte
	)
	for ; len(lengths) >= 3; lengths = lengths[3:] {
		for range 1 + r.IntN(Lanes+1) {
			text := randomBytes(r, int(lengths[0])*(1+int(lengths[2])/200*4))
			m := Message{Key: randomBytes(r, 32), Sealed: withRoomForTag(text)}
			m.Associated = [][]byte{randomBytes(r, int(lengths[1])), randomBytes(r, int(lengths[2]))}
			library, _ := aessiv.NewAESSIV(m.Key)
			want, _ := library.Seal(nil, text, m.Associated...)
			messages, plain, wants = append(messages, m), append(plain, text), append(wants, want)
		}
	}
	e.Seal(messages)
	forged := make([]bool, len(messages))
	for i, m := range messages {
		if !bytes.Equal(m.Sealed, wants[i]) {
			t.Fatalf("message %d seals to %x, want %x", i, m.Sealed, wants[i])
		}
		part := [][]byte{m.Sealed, m.Associated[0], m.Associated[1], m.Key[:16], nil, nil}[r.IntN(6)]
		if len(part) > 0 {
			part[r.IntN(len(part))] ^= 1 << r.IntN(8)
			forged[i], plain[i] = true, make([]byte, len(plain[i]))
		}
	}
	e.Open(messages)
	for i, m := range messages {
		if m.Forged != forged[i] || !bytes.Equal(m.text(), plain[i]) {
			t.Fatalf("message %d opens to %x, forged: %t; want %x, %t", i, m.text(), m.Forged, plain[i], forged[i])
		}
	}
}

func TestTheEngineAgreesWithTheLibrary(t *testing.T) {
	r := rand.New(rand.NewPCG(5297, 0))
	for i := range 1024 {
		agreeWithLibrary(t, r.Uint64(), append([]byte{byte(i), byte(i / 4), 16}, randomBytes(r, 6)...))
	}
}

func FuzzEngine(f *testing.F) {
	f.Add(uint64(1), []byte{0, 188, 16, 104, 84, 16})
	f.Fuzz(func(t *testing.T, seed uint64, lengths []byte) {
		agreeWithLibrary(t, seed, lengths[:min(len(lengths), 30)])
	})
}

func TestLongKeysAgreeWithTink(t *testing.T) {
	r := rand.New(rand.NewPCG(5297, 0))
	for length := range 100 {
		text := randomBytes(r, length)
		m := []Message{{Key: randomBytes(r, 64), Associated: [][]byte{randomBytes(r, r.IntN(100))}, Sealed: withRoomForTag(text)}}
		oracle, _ := tink.NewAESSIV(slices.Clone(m[0].Key))
		want, _ := oracle.EncryptDeterministically(text, m[0].Associated[0])
		new(Engine).Seal(m)
		if !bytes.Equal(m[0].Sealed, want) {
			t.Fatalf("%d bytes seal to %x, want %x", length, m[0].Sealed, want)
		}
		m[0].Sealed[0] ^= byte(length % 2)
		new(Engine).Open(m)
		if m[0].Forged != (length%2 == 1) || !m[0].Forged && !bytes.Equal(m[0].text(), text) {
			t.Fatalf("%d bytes open to %+v", length, m[0])
		}
	}
}

// BenchmarkExchange is the work of one NTS request and its reply.
func BenchmarkExchange(b *testing.B) {
	var (
		e                 Engine
		requests, replies [Lanes]Message
	)
	for i := range Lanes {
		requests[i] = Message{Key: make([]byte, 32), Associated: [][]byte{make([]byte, 188), make([]byte, 16)}, Sealed: make([]byte, TagLen)}
		replies[i] = Message{Key: make([]byte, 32), Associated: [][]byte{make([]byte, 84), make([]byte, 16)}, Sealed: make([]byte, TagLen+104)}
	}
	for i := 0; i < b.N; i += Lanes {
		e.Open(requests[:])
		e.Seal(replies[:])
	}
}
