package nts

import (
	"errors"
	"slices"
	"testing"

	"xdpntp/internal/protocol/ntp"
)

var header = (&ntp.Header{Version: 4, Mode: ntp.ModeClient}).Append(nil)

func sessionWith(ring *Ring, aead AEAD, cookies int) *Session {
	return &Session{keys: *keysOf(aead, 1, 2, 3), cookies: slices.Repeat([][]byte{cookieFor(ring, aead)}, cookies)}
}

// exchange is a server's side of one.
type exchange struct {
	batch   Batch
	server  Responder
	request ntp.Packet
	room    [3000]byte
}

// answer returns the reply or the NAK, or nil.
func (e *exchange) answer(ring *Ring, raw []byte) (reply []byte, err error) {
	if len(raw) < ntp.HeaderLen || e.request.Parse(raw) != ntp.NoFault {
		return nil, ErrMalformed
	}
	err = e.server.Open(&e.batch, &e.request, ring)
	e.batch.Open()
	if err == nil {
		err = e.server.Opened()
	}
	reply = append(e.room[:0], header...)
	switch {
	case err == nil:
		reply = e.server.Seal(&e.batch, reply)
		e.batch.Seal()
	case errors.Is(err, ErrNAK):
		reply = e.server.AppendNAK(reply)
	default:
		return nil, err
	}
	return reply, err
}

func TestLostRepliesAreMadeUpForByPlaceholders(t *testing.T) {
	ring := ringAt(t, t.TempDir(), day, day0)
	for aead, want := range map[AEAD]int{SIV256: maxCookies, GCMSIV: maxCookies, SIV512: 7} {
		var (
			e     exchange
			reply ntp.Packet
		)
		session := sessionWith(ring, aead, 2)
		raw, _ := session.Sign(slices.Clone(header))
		answer, err := e.answer(ring, raw)
		if err != nil {
			t.Fatalf("%s: %v", aead, err)
		}
		reply.Parse(answer)
		err = session.Verify(&reply)
		if err != nil || len(session.cookies) != want || len(answer) > len(raw) || len(answer) != len(header)+e.server.Len() {
			t.Errorf("%s: %d cookies, from %d bytes for %d: %v", aead, len(session.cookies), len(answer), len(raw), err)
		}
		answer[1] ^= 1
		if session.Verify(&reply) == nil {
			t.Errorf("%s: a changed reply verifies", aead)
		}
		raw[1] ^= 1
		_, err = e.answer(ring, raw)
		if err == nil {
			t.Errorf("%s: a changed request verifies", aead)
		}
	}
}

func FuzzResponder(f *testing.F) {
	ring := ringAt(f, f.TempDir(), day, day0)
	for i := range AEADs {
		f.Add(uint8(i), []byte{}, []byte{}, uint8(16), uint16(0), uint8(0))
		placeholder, _ := ntp.AppendField(nil, ntp.FieldPlaceholder, cookieLen(AEADs[i]))
		f.Add(uint8(i), placeholder, placeholder, uint8(12), uint16(230), uint8(4))
	}
	// The request is signed after the fuzzer has had its say, so that it gets past the authenticator.
	f.Fuzz(func(t *testing.T, which uint8, plain, encrypted []byte, idLen uint8, at uint16, change uint8) {
		aead := AEADs[int(which)%len(AEADs)]
		s := sessionWith(ring, aead, 1)
		raw := appendCopy(slices.Clone(header), ntp.FieldUniqueID, make([]byte, ntp.Padded(int(idLen)+20)))
		raw = append(appendCopy(raw, ntp.FieldCookie, s.cookies[0]), plain...)
		raw = s.field.append(&s.batch, raw, &s.keys, toServer, s.nonces.next(), encrypted[:min(len(encrypted), 1000)&^3])
		s.batch.Seal()
		raw[int(at)%len(raw)] ^= change
		for _, request := range [][]byte{raw, plain} {
			request = request[:min(len(request), 1472)]
			reply, _ := new(exchange).answer(ring, request)
			if len(reply) > len(request) {
				t.Fatalf("a request of %d bytes gets %d", len(request), len(reply))
			}
		}
	})
}

func BenchmarkExchange(b *testing.B) {
	ring := ringAt(b, b.TempDir(), day, day0)
	for _, aead := range AEADs {
		raw, _ := sessionWith(ring, aead, maxCookies).Sign(slices.Clone(header))
		b.Run(aead.String(), func(b *testing.B) {
			var e exchange
			for b.Loop() {
				_, err := e.answer(ring, raw)
				if err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
