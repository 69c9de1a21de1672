package ntp

import "time"

// Broadcaster is a server's side of interleaved broadcast mode (RFC 9769 section 4).
type Broadcaster struct {
	// transmit is the last packet's field, and left when that really left.
	transmit, left Timestamp
}

// Send fills in the timestamps of the next packet, which leaves at about now.
func (b *Broadcaster) Send(h *Header, now Timestamp) {
	h.Origin, h.Receive, h.Transmit = b.left, 0, now
	b.transmit, b.left = now, now
}

// Left gives a packet the time at which it really left, if it is still the last.
func (b *Broadcaster) Left(packet *Header, at Timestamp) {
	if packet.Transmit == b.transmit {
		b.left = at
	}
}

// Listener is a client's side of broadcast mode, for one server.
type Listener struct {
	// Authenticated takes any earlier time for a replay, and never for a step.
	Authenticated  bool
	transmit, came Timestamp
}

// Receive takes a packet that came at a time. Only T3 and T4 of the sample are
// set: a listener cannot measure the delay. ok is false for a duplicate, or for
// one that has been overtaken; more than a minute back is a step of its clock.
func (l *Listener) Receive(h *Header, came Timestamp) (s Sample, interleaved, ok bool) {
	if since := h.Transmit.Sub(l.transmit); h.Transmit == 0 || since <= 0 && l.came != 0 && (l.Authenticated || -since < time.Minute) {
		return s, false, false
	}
	// The origin is a better time for the packet before. If that is not the one
	// that we last had, the two are an interval apart.
	gap := h.Origin.Sub(l.transmit).Abs()
	s = (Sample{T3: h.Transmit, T4: came})
	if h.Origin != 0 && l.came != 0 && gap < min(time.Second, h.Transmit.Sub(h.Origin)/4) {
		s, interleaved = Sample{T3: h.Origin, T4: l.came}, true
	}
	l.transmit, l.came = h.Transmit, came
	return s, interleaved, true
}
