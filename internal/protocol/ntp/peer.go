package ntp

// Peer is an active symmetric association (RFC 5905 section 8, RFC 9769 section 3).
type Peer struct {
	Interleaved bool

	// last is the last packet that we sent, and left when it left.
	last Header
	left Timestamp
	// heard is the packet to respond to next, and answered the one that last responded to.
	heard, answered arrival
	// fresh means that a valid packet has come since we last sent.
	fresh bool
	// sent counts our packets since a valid one came, and sentBefore those in
	// the stretch before that.
	sent, sentBefore int
}

// arrival is a packet of the peer's.
type arrival struct {
	receive, transmit Timestamp
	came              Timestamp
	// asked is when the packet of ours that it responds to left; 0 if it is bogus.
	asked Timestamp
}

// Send fills in the timestamps of the next packet, which leaves at about now.
func (p *Peer) Send(h *Header, now Timestamp) (interleaved bool) {
	// The three conditions: it is enabled, we have not sent since the last valid
	// packet, and our last packet was the only response to the one before.
	interleaved = p.Interleaved && p.fresh && p.sentBefore == 1
	h.Origin, h.Receive, h.Transmit = p.heard.transmit, p.heard.came, now
	if interleaved {
		h.Origin, h.Transmit = p.heard.receive, p.left
	}
	// No two packets share a field that the peer will echo, so that an echo names
	// one packet. A unit is a quarter of a nanosecond.
	if p.heard == p.answered && h.Receive != 0 {
		h.Receive = p.last.Receive + 1
	}
	for h.Transmit == p.last.Transmit || h.Transmit == h.Receive {
		h.Transmit++
	}
	p.last, p.left = *h, now
	p.answered, p.fresh = p.heard, false
	p.sent++
	return interleaved
}

// Left gives a packet the time at which it really left, if it is still the last.
func (p *Peer) Left(packet *Header, at Timestamp) {
	if packet.Transmit == p.last.Transmit && packet.Receive == p.last.Receive {
		p.left = at
	}
}

// Verdict is what a packet of the peer's turned out to be.
type Verdict uint8

// The verdicts.
const (
	Basic Verdict = iota
	Interleaved
	Duplicate
	// Bogus means that it does not respond to our last packet, as after a loss or a restart.
	Bogus
)

func (v Verdict) String() string { return [...]string{"basic", "interleaved", "duplicate", "bogus"}[v] }

// Receive takes a packet of the peer's that came at a time. The sample counts
// if the verdict is Basic or Interleaved.
func (p *Peer) Receive(h *Header, came Timestamp) (Sample, Verdict) {
	a := arrival{receive: h.Receive, transmit: h.Transmit, came: came, asked: p.left}
	basic, interleaved := h.Origin == p.last.Transmit, h.Origin == p.last.Receive && p.answered.came != 0
	switch {
	case h.Transmit == 0 || a.receive == p.heard.receive && a.transmit == p.heard.transmit:
		return Sample{}, Duplicate
	case h.Origin == 0 || h.Receive == 0 || !basic && !interleaved:
		// If nothing better comes, responding to this one starts the exchange again.
		a.asked = 0
		if !p.fresh {
			p.heard = a
		}
		return Sample{}, Bogus
	}
	p.heard, p.fresh = a, true
	if p.sent > 0 {
		p.sentBefore, p.sent = p.sent, 0
	}
	s := Sample{T1: a.asked, T2: h.Receive, T3: h.Transmit, T4: came}
	if basic {
		return s, Basic
	}
	// Its transmit time is that of the packet that we responded to. The first set
	// of timestamps is the better, if we have it.
	s.T4 = p.answered.came
	if p.answered.asked != 0 {
		s.T1, s.T2 = p.answered.asked, p.answered.receive
	}
	return s, Interleaved
}
