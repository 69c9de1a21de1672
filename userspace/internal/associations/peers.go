package associations

import (
	"maps"
	"net/netip"
	"time"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/userspace/internal/serving"
)

// PeerStatus is what we know of a peer. We never adjust the clock by it: it is
// a check on our own time.
type PeerStatus struct {
	Address netip.AddrPort
	// Measured is when Offset and Delay were, or zero. Offset is how far the
	// peer is ahead of served time.
	Measured      time.Time
	Offset, Delay time.Duration
	Interleaved   bool
	Stratum       uint8
	Sent          uint64
	// Received counts packets by what they turned out to be.
	Received map[string]uint64
}

type peer struct {
	destination
	state  ntp.Peer
	status PeerStatus
}

func (p *peer) send(a *Group, m *serving.Snapshot) bool {
	h, now := p.header(m, ntp.ModeActive, a.PeerInterval)
	jumped := p.jumped(m, now, a.PeerInterval)
	if jumped {
		p.state, p.status.Measured = ntp.Peer{Interleaved: p.state.Interleaved}, time.Time{}
	}
	p.state.Send(&h, now)
	sent := p.transmit(a, &h)
	if sent {
		p.status.Sent++
	}
	return true
}

// Receive takes a datagram if it is a symmetric packet from one of our peers.
func (a *Group) Receive(payload []byte, from netip.Addr, came ntp.Timestamp) bool {
	if len(payload) < ntp.HeaderLen || ntp.Mode(payload[0]&7) != ntp.ModeActive && ntp.Mode(payload[0]&7) != ntp.ModePassive {
		return false
	}
	for _, p := range a.peers {
		if p.Address.Addr().WithZone("") == from {
			a.mu.Lock()
			defer a.mu.Unlock()
			if p.status.Received == nil {
				p.status.Received = make(map[string]uint64)
			}
			result := p.receive(payload, from, came)
			p.status.Received[result]++
			return true
		}
	}
	return false
}

func (p *peer) receive(payload []byte, from netip.Addr, came ntp.Timestamp) (result string) {
	var packet ntp.Packet
	switch {
	case packet.Parse(payload) != ntp.NoFault || packet.Version < 1 || packet.Version > 4:
		return "malformed"
	case p.Key != nil && (!p.Key.Verify(&packet) || !p.Key.Trusts(from)):
		return "bad_mac"
	}
	sample, verdict := p.state.Receive(&packet.Header, came)
	if verdict == ntp.Basic || verdict == ntp.Interleaved {
		p.status.Stratum = packet.Stratum
		if !packet.Synchronised() {
			p.status.Measured = time.Time{}
			return "unsynchronised"
		}
		s := &p.status
		s.Measured, s.Offset, s.Delay, s.Interleaved = time.Now(), sample.Offset(), sample.Delay(), verdict == ntp.Interleaved
	}
	return verdict.String()
}

// Status returns the state of each active association. a may be nil.
func (a *Group) Status() (peers []PeerStatus) {
	if a == nil {
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, p := range a.peers {
		status := p.status
		status.Address, status.Received = p.Address, maps.Clone(status.Received)
		peers = append(peers, status)
	}
	return peers
}
