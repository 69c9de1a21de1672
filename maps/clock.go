package maps

import (
	"sync/atomic"

	"xdpntp/internal/bpf"
	"xdpntp/internal/ntp"
)

// PublishClock makes the program serve from a new state. One goroutine at a
// time may call it, in the process that holds the interface.
func (s *Set) PublishClock(state *ntp.Clock) {
	next := atomic.LoadUint64(&s.clock.Generation) + 1
	s.clock.Slots[next%bpf.ClockSlots] = bpf.ClockState(*state)
	atomic.StoreUint64(&s.clock.Generation, next)
}

// Clock returns the state that the program serves from.
func (s *Set) Clock() *ntp.Clock {
	for {
		generation := atomic.LoadUint64(&s.clock.Generation)
		state := ntp.Clock(s.clock.Slots[generation%bpf.ClockSlots])
		// Unlike the program, we may have slept while the writer came round.
		if atomic.AddUint64(&s.clock.Generation, 0)-generation < bpf.ClockSlots-1 {
			return &state
		}
	}
}
