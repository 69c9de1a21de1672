package respond

import (
	"errors"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/keys"
	"xdpntp/internal/protocol/nts"
)

// proof is how a reply is to be authenticated.
type proof struct {
	key *keys.Key
	nts *nts.Responder
	// refused means that the reply is a NAK.
	refused bool
}

// authenticate checks a request's MAC or NTS fields. A client that sent any
// would discard a plain reply, so it never gets one.
func (r *Responder) authenticate(e *Exchange) (proof, bpf.Reason) {
	request, why := &e.packet, bpf.Authenticated
	switch {
	case r.secrets == nil:
	case request.NTS && r.secrets.Cookies != nil:
		err := e.nts.Open(&r.batch, request, r.secrets.Cookies)
		if errors.Is(err, nts.ErrMalformed) {
			return proof{}, bpf.Malformed
		}
		return proof{nts: &e.nts, refused: err != nil}, bpf.None
	case !request.NTS && r.secrets.Keys.Key(request.KeyID()) != nil:
		if key := r.secrets.Keys.Key(request.KeyID()); key.Verify(request) {
			r.Counters.Count(bpf.MACVerified)
			return proof{key: key}, bpf.None
		}
		why = bpf.BadMAC
	}
	if request.Version == 5 {
		return proof{refused: true}, bpf.None
	}
	return proof{}, why
}

// confirm takes the result of an NTS request's batch.
func (r *Responder) confirm(e *Exchange) {
	if e.proof.nts == nil || e.proof.refused {
		return
	}
	e.proof.refused = e.nts.Opened() != nil
	if !e.proof.refused {
		r.events[bpf.NTSVerified]++
	}
}

// length returns how much sign adds in version 5.
func (p proof) length() int {
	switch {
	case p.key != nil:
		return p.key.Len(5)
	case p.nts != nil && p.refused:
		return p.nts.NAKLen()
	case p.nts != nil:
		return p.nts.Len()
	}
	return 0
}

func (p proof) sign(batch *nts.Batch, reply []byte, version uint8) []byte {
	switch {
	case p.key != nil:
		return p.key.Sign(reply, version)
	case p.nts != nil && p.refused:
		return p.nts.AppendNAK(reply)
	case p.nts != nil:
		return p.nts.Seal(batch, reply)
	}
	return reply
}
