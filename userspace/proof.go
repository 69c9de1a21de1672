package userspace

import (
	"errors"

	"xdpntp/internal/bpf"
	"xdpntp/internal/keys"
	"xdpntp/internal/ntp"
	"xdpntp/internal/nts"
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
func (r *responder) authenticate(request *ntp.Packet) (proof, bpf.Reason) {
	why := bpf.Authenticated
	switch {
	case r.secrets == nil:
	case request.NTS && r.secrets.Cookies != nil:
		err := r.nts.Open(request, r.secrets.Cookies)
		if errors.Is(err, nts.ErrMalformed) {
			return proof{}, bpf.Malformed
		}
		if err == nil {
			r.counters.Count(bpf.NTSVerified)
		}
		return proof{nts: &r.nts, refused: err != nil}, bpf.None
	case !request.NTS && r.secrets.Keys.Key(request.KeyID()) != nil:
		if key := r.secrets.Keys.Key(request.KeyID()); key.Verify(request) {
			r.counters.Count(bpf.MACVerified)
			return proof{key: key}, bpf.None
		}
		why = bpf.BadMAC
	}
	if request.Version == 5 {
		return proof{refused: true}, bpf.None
	}
	return proof{}, why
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

func (p proof) sign(reply []byte, version uint8) []byte {
	switch {
	case p.key != nil:
		return p.key.Sign(reply, version)
	case p.nts != nil && p.refused:
		return p.nts.AppendNAK(reply)
	case p.nts != nil:
		return p.nts.Seal(reply)
	}
	return reply
}
