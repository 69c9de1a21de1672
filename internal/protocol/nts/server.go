package nts

import (
	"errors"

	"xdpntp/internal/protocol/ntp"
)

// Why a request is refused.
var (
	// ErrMalformed gets no reply.
	ErrMalformed = errors.New("the request lacks a unique ID, a cookie or a well-formed authenticator")
	// ErrNAK gets a NAK.
	ErrNAK = errors.New("the request's cookie or authenticator does not verify")
)

// Responder is the server's side of one exchange at a time.
type Responder struct {
	ring     *Ring
	keys     sessionKeys
	request  ntp.Fields
	uniqueID []byte
	cookies  int
	nonces   nonces
	field    authenticator
	// fresh is the cookies for the reply, as its encrypted fields.
	fresh []byte
}

// Open starts to authenticate a request (section 5.7). If it returns nil, Opened
// has the result after the batch's Open.
func (r *Responder) Open(b *Batch, request *ntp.Packet, ring *Ring) error {
	var (
		cookie       []byte
		ids, cookies int
	)
	r.ring, r.cookies = ring, 1
	for kind, body, rest, ok := request.Fields.Next(); ok; kind, body, rest, ok = rest.Next() {
		switch kind {
		case ntp.FieldUniqueID:
			r.uniqueID, ids = body, ids+1
		case ntp.FieldCookie:
			cookie, cookies = body, cookies+1
		}
	}
	if ids != 1 || cookies != 1 || len(r.uniqueID) < minUniqueID || request.Authenticator == nil || request.Mode != ntp.ModeClient {
		return ErrMalformed
	}
	opened := ring.open(cookie, &r.keys)
	_, _, fits := lengthsIn(request.Authenticator, r.keys.aead)
	if opened && !fits { // section 5.6
		return ErrMalformed
	}
	if !opened {
		return ErrNAK
	}
	r.request = request.Fields
	r.field.open(b, request, &r.keys, toServer)
	return nil
}

// Opened returns nil or ErrNAK. It makes the reply's cookies, so that little follows the reading of the clock.
func (r *Responder) Opened() error {
	if !r.field.verified {
		return ErrNAK
	}
	// Each placeholder pays for one more cookie, so the reply is no longer than the request.
	for _, fields := range [...]ntp.Fields{r.request, r.field.fields} {
		for kind, body, rest, ok := fields.Next(); ok; kind, body, rest, ok = rest.Next() {
			if kind == ntp.FieldPlaceholder && len(body) == cookieLen(r.keys.aead) {
				r.cookies = min(r.cookies+1, maxCookies)
			}
		}
	}
	r.fresh = r.field.copy[:0]
	for range r.cookies {
		var cookie []byte
		r.fresh, cookie = ntp.AppendField(r.fresh, ntp.FieldCookie, cookieLen(r.keys.aead))
		r.ring.seal(cookie, &r.keys, r.nonces.next())
	}
	return nil
}

// NAKLen returns how much AppendNAK adds.
func (r *Responder) NAKLen() int { return ntp.FieldHeaderLen + ntp.Padded(len(r.uniqueID)) }

// AppendNAK ends the reply to a request that Open refused with ErrNAK.
func (r *Responder) AppendNAK(reply []byte) []byte {
	return appendCopy(reply, ntp.FieldUniqueID, r.uniqueID)
}

// Len returns how much Seal adds.
func (r *Responder) Len() int {
	return r.NAKLen() + authenticatorLen(r.keys.aead) + r.cookies*(ntp.FieldHeaderLen+cookieLen(r.keys.aead))
}

// Seal ends the reply to a request that was opened, with fresh cookies. It is ready
// after the batch's Seal, and must have the capacity for all that is added before then.
func (r *Responder) Seal(b *Batch, reply []byte) []byte {
	reply = appendCopy(reply, ntp.FieldUniqueID, r.uniqueID)
	return r.field.append(b, reply, &r.keys, toClient, r.nonces.next(), r.fresh)
}
