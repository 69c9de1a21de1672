// Package userspace is the serving loops in Go: the AF_XDP workers and the UDP
// socket, around one responder.
package userspace

import (
	"errors"
	"sync/atomic"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/clock"
	"xdpntp/internal/keys"
	"xdpntp/internal/ntp"
	"xdpntp/internal/nts"
	"xdpntp/internal/sysclock"
	"xdpntp/maps"
)

// maxWait is how long a request may have waited and still get a reply. By then
// its client has given up, or would discard so long a round trip.
const maxWait = time.Second

// responder answers one loop's requests, a batch at a time.
type responder struct {
	server   *Server
	pairs    *maps.Pairs
	counters *bpf.Counters
	// nic has the NIC's clock, if hardware transmit timestamps are to come.
	nic    *maps.Set
	ledger stampLedger
	// socket is nil for a worker.
	socket *Socket

	// These hold for a batch.
	moment
	gate         *maps.Gate
	secrets      *Secrets
	associations *associated

	// sending is when the last reply was made.
	sending ntp.TAI
	request ntp.Packet
	nts     nts.Responder
	reply   [2 * maxDatagram]byte
}

// moment is the clocks as they were read, and the state that holds then.
type moment struct {
	now      sysclock.Instant
	readAt   time.Time
	clock    *ntp.Clock
	identity *ntp.Identity
	spare    ntp.Clock
}

func (m *moment) read(s *Server) {
	served := s.time.Load()
	m.clock, m.identity = served.clock, served.identity
	now := time.Now()
	if m.now, m.readAt = m.now.Since(m.readAt, now), now; m.clock.Check(m.now.TAI, m.now.Mono) == bpf.None {
		return
	}
	m.now = sysclock.Now()
	m.readAt = time.Now()
	if m.clock.Check(m.now.TAI, m.now.Mono) != bpf.None {
		m.spare = clock.Unsynchronised(m.now)
		m.clock = &m.spare
	}
}

// current is cheaper than reading TAI again.
func (m *moment) current() ntp.TAI { return m.now.TAI.Add(time.Since(m.readAt)) }

// recent also catches a time from the other side of a step.
func (m *moment) recent(at ntp.TAI) bool {
	waited := m.now.TAI.Sub(at)
	return waited >= -time.Millisecond && waited <= maxWait && m.clock.Covers(at)
}

// begin reads the clocks, for the requests or stamps that have come before now.
func (r *responder) begin() {
	r.gate, r.secrets = r.server.gate.Load(), r.server.secrets.Load()
	if r.socket != nil {
		r.associations = r.socket.associated.Load()
	}
	r.read(r.server)
}

// respond returns the reply to a datagram, which lasts until the next call, or
// counts why there is none and returns nil.
func (r *responder) respond(payload []byte, sourcePort uint16, received ntp.TAI, kiss bool) ([]byte, ntp.Outcome) {
	request := &r.request
	var proof proof
	why := ntp.Parse(payload, sourcePort, r.gate.NTPv5(), request)
	switch {
	case why != bpf.None:
	case !r.recent(received):
		why = bpf.Late
	case request.MAC == nil && !request.NTS:
	case kiss:
		why = bpf.RateLimited
	default:
		proof, why = r.authenticate(request)
	}
	if why != bpf.None {
		r.counters.Drop(why)
		return nil, ntp.Outcome{}
	}

	var (
		header  ntp.Header
		outcome ntp.Outcome
	)
	r.sending = r.current()
	x := ntp.Exchange{
		Clock: r.clock, Pairs: r.pairs, Received: received, Sending: r.sending,
		MinPoll: r.gate.MinPoll(), Kiss: kiss, NTPv5: r.gate.NTPv5(),
	}
	identity := r.identity
	if proof.refused {
		ntp.NAK(&request.Header, &header)
		identity = nil // its fields have times too
		r.counters.Count(bpf.NAKSent)
	} else if outcome = x.Reply(&request.Header, &header); kiss {
		r.counters.Count(bpf.Kissed)
	}
	reply := header.Append(r.reply[:0])
	if request.Version == 5 {
		reply = x.AppendFields(reply, request, identity, proof.length())
	}
	if reply = ntp.AppendCorrection(proof.sign(reply, request.Version), request); len(reply) > len(payload) {
		r.counters.Drop(bpf.Malformed)
		return nil, ntp.Outcome{}
	}
	return reply, outcome
}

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

// count records what became of a reply.
func (r *responder) count(outcome ntp.Outcome, ipv6, sent bool) {
	if !sent {
		r.counters.Drop(bpf.SendFailed)
		return
	}
	atomic.AddUint64(r.counters.ReplyCounter(outcome.Interleaved, ipv6), 1)
	if outcome.Saved {
		r.counters.Count(bpf.PairSaved)
		r.ledger.owed++
	}
}
