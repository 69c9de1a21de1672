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

	// events are those that have yet to be added to the counters, which is slow.
	events [len(bpf.Counters{}.Events)]uint64

	// These hold for a batch.
	moment
	gate         *maps.Gate
	secrets      *Secrets
	associations *associated

	// sending is when the last reply was made, and shares how many more may share that reading.
	sending ntp.TAI
	shares  int
	// fresh means that it is this group's.
	fresh     bool
	exchanges [nts.BatchSize]exchange
	batch     nts.Batch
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

// exchange is a request on its way to being answered.
type exchange struct {
	*arrival
	request ntp.Packet
	// why says why there is no reply, or is bpf.None.
	why   bpf.Reason
	proof proof
	nts   nts.Responder

	// reply is nil if there is none. It was made at sending.
	reply   []byte
	outcome ntp.Outcome
	sending ntp.TAI
	room    [2 * maxDatagram]byte
}

// respond makes the replies to the first few exchanges' arrivals, or counts why there
// are none. They go through each stage together, as NTS is quickest done.
func (r *responder) respond(count int) {
	group := r.exchanges[:count]
	for i := range group {
		r.admit(&group[i])
	}
	r.batch.Open()
	r.fresh = false
	for i := range group {
		e := &group[i]
		r.confirm(e)
		if e.why == bpf.None {
			r.compose(e)
		}
		if e.why != bpf.None {
			r.counters.Drop(e.why)
			e.reply = nil
		}
	}
	r.batch.Seal()
	r.countEvents(bpf.NTSVerified)
}

func (r *responder) admit(e *exchange) {
	e.proof = proof{}
	e.why = ntp.Parse(e.payload, e.sourcePort, r.gate.NTPv5(), &e.request)
	switch {
	case e.why != bpf.None:
	case !r.recent(e.received):
		e.why = bpf.Late
	case e.request.MAC == nil && !e.request.NTS:
	case e.verdict.Kiss:
		e.why = bpf.RateLimited
	default:
		e.proof, e.why = r.authenticate(e)
	}
}

func (r *responder) compose(e *exchange) {
	request, proof, kiss := &e.request, e.proof, e.verdict.Kiss
	// A group shares one reading of the clock. A plain interleaved reply's time only
	// stands in for its stamp, so it may have an earlier group's.
	r.shares--
	standsIn := r.socket == nil && len(e.payload) == ntp.HeaderLen && request.Origin.Saved() && !e.verdict.Excess
	if r.shares < 0 || !standsIn && !r.fresh {
		r.sending, r.shares, r.fresh = r.current(), 15, true
	}
	x := ntp.Exchange{
		Clock: r.clock, Pairs: r.pairs, Received: e.received, Sending: r.sending,
		MinPoll: r.gate.MinPoll(), Kiss: kiss, Basic: e.verdict.Excess, NTPv5: r.gate.NTPv5(),
	}
	var header ntp.Header
	identity := r.identity
	e.outcome, e.sending = ntp.Outcome{}, r.sending
	if proof.refused {
		ntp.NAK(&request.Header, &header)
		identity = nil // its fields have times too
		r.counters.Count(bpf.NAKSent)
	} else {
		e.outcome = x.Reply(&request.Header, &header)
	}
	if kiss {
		r.counters.Count(bpf.Kissed)
	}
	reply := header.Append(e.room[:0])
	if request.Version == 5 {
		reply = x.AppendFields(reply, request, identity, proof.length())
	}
	e.reply = ntp.AppendCorrection(proof.sign(&r.batch, reply, request.Version), request)
	if len(e.reply) > len(e.payload) {
		e.why = bpf.Malformed
	}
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

func (r *responder) countEvents(kinds ...bpf.Event) {
	for _, kind := range kinds {
		if r.events[kind] != 0 {
			atomic.AddUint64(&r.counters.Events[kind], r.events[kind])
			r.events[kind] = 0
		}
	}
}
