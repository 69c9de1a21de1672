package userspace

import (
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/clock"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sysclock"
)

// maxWait is how long a request may have waited and still get a reply. By then
// its client has given up, or would discard so long a round trip.
const maxWait = time.Second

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
