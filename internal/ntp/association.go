package ntp

import (
	"crypto/rand"
	"encoding/binary"
	"time"
)

// Sample is the four timestamps of a measurement (RFC 5905 section 8).
type Sample struct {
	// T1 and T4 are ours: when the request left and the reply came. T2 and T3
	// are the server's: when the request came and the reply left.
	T1, T2, T3, T4 Timestamp
}

// Offset is how far the server's clock is ahead of ours.
func (s Sample) Offset() time.Duration { return s.T2.Sub(s.T1)/2 + s.T3.Sub(s.T4)/2 }

// Delay is the round trip, less the server's time.
func (s Sample) Delay() time.Duration { return s.T4.Sub(s.T1) - s.T3.Sub(s.T2) }

// Association is a client's side of the exchange with one server
// (RFC 9769 section 2).
type Association struct {
	Version     uint8
	Interleaved bool

	request    Header
	waiting    bool
	unanswered int
	// previous is the last valid exchange, less its T3.
	previous Sample
}

// maxUnanswered limits how often one origin is sent, so that no measurement is
// made from very old timestamps.
const maxUnanswered = 4

// Request starts an exchange. Its timestamps are random cookies: they tell
// nothing of our clock, and an attacker off the path cannot guess them.
func (a *Association) Request() *Header {
	a.request = Header{Version: a.Version, Mode: ModeClient, Precision: 32, Transmit: cookie()}
	if a.Interleaved && a.previous.T2 != 0 && a.unanswered < maxUnanswered {
		a.request.Origin, a.request.Receive = a.previous.T2, cookie()
	}
	a.waiting = true
	a.unanswered++
	return &a.request
}

// Accept takes a reply, with the times at which the request left and the reply
// came. It reports false, and changes nothing, for a bogus or duplicate one.
func (a *Association) Accept(reply *Header, sent, received Timestamp) (s Sample, interleaved, ok bool) {
	interleaved = a.request.Origin != 0 && reply.Origin == a.request.Receive
	if !a.waiting || reply.Mode != ModeServer || !interleaved && reply.Origin != a.request.Transmit {
		return s, false, false
	}
	latest := Sample{T1: sent, T2: reply.Receive, T4: received}
	if s = latest; interleaved {
		s = a.previous
	}
	s.T3 = reply.Transmit
	a.previous, a.waiting, a.unanswered = latest, false, 0
	return s, interleaved, true
}

func cookie() Timestamp {
	var b [8]byte
	rand.Read(b[:])
	return Timestamp(binary.BigEndian.Uint64(b[:]))
}
