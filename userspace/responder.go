// Package userspace is the serving loops in Go: the AF_XDP workers and the UDP
// socket, around one responder.
package userspace

import (
	"sync/atomic"

	"xdpntp/internal/bpf"
	"xdpntp/internal/ntp"
	"xdpntp/internal/nts"
	"xdpntp/maps"
)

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

	// sending is when the last reply was made, and shares how many more may share that reading.
	sending ntp.TAI
	shares  int
	request ntp.Packet
	nts     nts.Responder
	reply   [2 * maxDatagram]byte
}

// begin reads the clocks, for the requests or stamps that have come before now.
func (r *responder) begin() {
	r.gate, r.secrets = r.server.gate.Load(), r.server.secrets.Load()
	if r.socket != nil {
		r.associations = r.socket.associated.Load()
		r.socket.followTrafficClass(r.gate)
	}
	r.read(r.server)
}

// arrival is a datagram that has been let in.
type arrival struct {
	payload    []byte
	sourcePort uint16
	received   ntp.TAI
	verdict    maps.Verdict
}

// respond returns the reply to a datagram, which lasts until the next call, or
// counts why there is none and returns nil.
func (r *responder) respond(a *arrival) ([]byte, ntp.Outcome) {
	payload, received, kiss := a.payload, a.received, a.verdict.Kiss
	request := &r.request
	var proof proof
	why := ntp.Parse(payload, a.sourcePort, r.gate.NTPv5(), request)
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
	// An interleaved reply's time only stands in for its stamp, so a worker's
	// plain ones share a reading, a few at a time.
	if r.shares--; r.shares < 0 || r.socket != nil || len(payload) > ntp.HeaderLen || !request.Origin.Saved() || a.verdict.Excess {
		r.sending, r.shares = r.current(), 7
	}
	x := ntp.Exchange{
		Clock: r.clock, Pairs: r.pairs, Received: received, Sending: r.sending,
		MinPoll: r.gate.MinPoll(), Kiss: kiss, Basic: a.verdict.Excess, NTPv5: r.gate.NTPv5(),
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

// replyKind is what is counted of a reply.
type replyKind struct {
	ntp.Outcome
	ipv6 bool
}

// countSent counts each run of like replies at once, since a counter is slow to add to.
func (r *responder) countSent(replies ...replyKind) {
	for len(replies) > 0 {
		kind, n := replies[0], 1
		for n < len(replies) && replies[n] == kind {
			n++
		}
		atomic.AddUint64(r.counters.ReplyCounter(kind.Interleaved, kind.ipv6), uint64(n))
		if replies = replies[n:]; kind.Saved {
			atomic.AddUint64(&r.counters.Events[bpf.PairSaved], uint64(n))
			r.ledger.owed += n
		}
	}
}
