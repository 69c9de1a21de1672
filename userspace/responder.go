// Package userspace is the serving loops in Go: the AF_XDP workers and the UDP
// socket, around one responder.
package userspace

import (
	"sync/atomic"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/clock"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sysclock"
	"xdpntp/maps"
)

// Server is what the loops share. Call SetClock and SetGate before starting any.
type Server struct {
	clock    atomic.Pointer[ntp.Clock]
	gate     atomic.Pointer[maps.Gate]
	screened atomic.Pointer[map[uint32]bool]
}

// SetGate makes every loop follow a new policy.
func (s *Server) SetGate(gate *maps.Gate) { s.gate.Store(gate) }

// SetScreened names, by index, the devices whose requests XDP has already
// counted and charged for by the time that they reach the socket.
func (s *Server) SetScreened(devices map[uint32]bool) { s.screened.Store(&devices) }

// SetClock makes every loop serve from a new state.
func (s *Server) SetClock(state *ntp.Clock) { s.clock.Store(state) }

// Clock returns the state that the loops serve from.
func (s *Server) Clock() *ntp.Clock { return s.clock.Load() }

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

	now     sysclock.Instant
	readAt  time.Time
	gate    *maps.Gate
	clock   *ntp.Clock
	spare   ntp.Clock
	payload [ntp.HeaderLen]byte
}

// begin reads the clocks, for the requests or stamps that have come before now.
func (r *responder) begin() {
	r.gate, r.now, r.clock = r.server.gate.Load(), sysclock.Now(), r.server.Clock()
	r.readAt = time.Now()
	if r.clock.Check(r.now.TAI, r.now.Mono) != bpf.None {
		r.spare = clock.Unsynchronised(r.now)
		r.clock = &r.spare
	}
}

// respond returns the reply to a datagram, which lasts until the next call, or
// counts why there is none and returns nil.
func (r *responder) respond(payload []byte, sourcePort uint16, received ntp.TAI, kiss bool) ([]byte, ntp.Outcome) {
	var request, reply ntp.Header
	why := ntp.Parse(payload, sourcePort, &request)
	// This also catches a receive time from the other side of a step.
	if waited := r.now.TAI.Sub(received); why == bpf.None && (waited < -time.Millisecond || waited > maxWait || !r.clock.Covers(received)) {
		why = bpf.Late
	}
	if why != bpf.None {
		r.counters.Drop(why)
		return nil, ntp.Outcome{}
	}
	exchange := ntp.Exchange{
		Clock: r.clock, Pairs: r.pairs, Received: received, Sending: r.now.TAI.Add(time.Since(r.readAt)),
		MinPoll: r.gate.MinPoll(), Kiss: kiss,
	}
	if kiss {
		r.counters.Count(bpf.Kissed)
	}
	outcome := exchange.Reply(&request, &reply)
	return reply.Append(r.payload[:0]), outcome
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
