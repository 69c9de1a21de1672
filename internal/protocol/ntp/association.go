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
// (RFC 9769 section 2, and the NTPv5 draft's "Client Operation").
type Association struct {
	Version uint8
	// Negotiate moves from Version to 5 if the server has that.
	Negotiate   bool
	Timescale   Timescale
	Interleaved bool
	// SecondSet measures an interleaved reply with the latest request, not the
	// one before: the offset is fresher, and the delay less exact.
	SecondSet bool

	request    Header
	waiting    bool
	unanswered int
	upgraded   bool
	// holdOff is how many more requests must go by before version 5 is tried again.
	holdOff int
	// previous is the last valid exchange, less its T3, and name is what the
	// server knows its reply by.
	previous Sample
	name     Timestamp
}

const (
	// maxUnanswered limits how often one reply is asked about, so that no
	// measurement is made from very old timestamps.
	maxUnanswered = 4
	// After so many requests in version 5 with no reply, the old one is used for so long.
	upgradePatience, upgradeHoldOff = 2, 256
)

// Request starts an exchange. Its timestamps are random cookies: they tell
// nothing of our clock, and an attacker off the path cannot guess them.
func (a *Association) Request() *Header {
	if a.upgraded && a.unanswered >= upgradePatience {
		a.upgraded, a.holdOff, a.name = false, upgradeHoldOff, 0
	}
	if !a.Interleaved || a.unanswered >= maxUnanswered {
		a.name = 0
	}
	a.waiting = true
	a.unanswered++
	a.holdOff = max(a.holdOff-1, 0)

	if a.Version == 5 || a.upgraded {
		var flags uint16
		if a.Interleaved {
			flags = FlagInterleaved
		}
		a.request = Header{Version: 5, Mode: ModeClient, Reference: a.name, Origin: cookie()}
		a.request.set5(a.Timescale, 0, flags)
		return &a.request
	}
	a.request = Header{Version: a.Version, Mode: ModeClient, Precision: 32, Origin: a.name, Transmit: cookie()}
	if a.name != 0 {
		a.request.Receive = cookie()
	}
	if a.Negotiate && a.holdOff == 0 {
		a.request.Reference = UpgradeMarker
	}
	return &a.request
}

// Answers reports whether a packet is the first reply to the last request, and
// whether it is an interleaved one.
func (a *Association) Answers(reply *Header) (interleaved, ok bool) {
	r := &a.request
	if r.Version == 5 {
		interleaved = reply.Flags()&FlagInterleaved != 0
		ok = reply.Version == 5 && reply.Origin == r.Origin && (!interleaved || r.Reference != 0)
	} else {
		interleaved = r.Origin != 0 && reply.Origin == r.Receive
		ok = reply.Version < 5 && (interleaved || reply.Origin == r.Transmit)
	}
	return interleaved, ok && a.waiting && reply.Mode == ModeServer
}

// Accept takes a reply, with the times at which the request left and the reply
// came. It reports false, and changes nothing, for a bogus or duplicate one.
func (a *Association) Accept(reply *Header, sent, received Timestamp) (s Sample, interleaved, ok bool) {
	interleaved, ok = a.Answers(reply)
	if !ok {
		return s, false, false
	}
	latest := Sample{T1: sent, T2: reply.Receive, T4: received}
	s = latest
	if interleaved && a.SecondSet {
		s.T4 = a.previous.T4
	} else if interleaved {
		s = a.previous
	}
	s.T3 = reply.Transmit

	a.previous, a.name = latest, reply.Receive
	a.waiting, a.unanswered = false, 0
	switch {
	case reply.Version == 5:
		a.name = reply.Reference
	case a.request.Reference == UpgradeMarker && reply.Reference == UpgradeMarker:
		a.upgraded, a.name = true, 0
	}
	return s, interleaved, true
}

func cookie() Timestamp {
	var b [8]byte
	rand.Read(b[:])
	return Timestamp(binary.BigEndian.Uint64(b[:]))
}
