package serving

import (
	"time"

	"xdpntp/internal/clock"
	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
)

// maxWait is how long a request may have waited and still get a reply. By then
// its client has given up, or would discard so long a round trip.
const maxWait = time.Second

// Snapshot is the clocks as they were read, and the state that holds then.
type Snapshot struct {
	Now      sysclock.Instant
	Clock    *ntp.Clock
	Identity *ntp.Identity
	readAt   time.Time
	spare    ntp.Clock
}

// Read takes the snapshot. A state that no longer holds gives way to an unsynchronised one.
func (c *Snapshot) Read(s *State) {
	served := s.time.Load()
	c.Clock, c.Identity = served.clock, served.identity
	now := time.Now()
	c.Now = c.Now.Since(c.readAt, now)
	c.readAt = now
	if c.Clock.Check(c.Now.TAI, c.Now.Mono) == ntp.NoFault {
		return
	}
	c.Now = sysclock.Now()
	c.readAt = time.Now()
	if c.Clock.Check(c.Now.TAI, c.Now.Mono) != ntp.NoFault {
		c.spare = clock.Unsynchronised(c.Now)
		c.Clock = &c.spare
	}
}

// Current returns the time now, and is cheaper than reading TAI again.
func (c *Snapshot) Current() ntp.TAI { return c.Now.TAI.Add(time.Since(c.readAt)) }

// Recent reports whether a request that came at some time may still be answered. It also catches a time from the other side of a step.
func (c *Snapshot) Recent(at ntp.TAI) bool {
	waited := c.Now.TAI.Sub(at)
	return waited >= -time.Millisecond && waited <= maxWait && c.Clock.Covers(at)
}
