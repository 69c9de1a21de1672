package maps

import (
	"sync/atomic"
	"unsafe"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/ntp"
)

// PublishClock makes the program serve from a new state. One goroutine at a
// time may call it, in the process that holds the interface.
func (s *Set) PublishClock(state *ntp.Clock) {
	publish(&s.clock.Generation, &s.clock.Slots, *(*bpf.ClockState)(unsafe.Pointer(state))) // the two have one layout
}

// Clock returns the state that the program serves from.
func (s *Set) Clock() *ntp.Clock {
	state := current(&s.clock.Generation, &s.clock.Slots)
	return (*ntp.Clock)(unsafe.Pointer(&state))
}

// published is a state that goes round a ring of slots, as bpf/layout.h describes.
type published interface {
	bpf.ClockState | bpf.NICState | bpf.Local
}

func publish[T published](generation *uint64, slots *[bpf.ClockSlots]T, state T) {
	next := atomic.LoadUint64(generation) + 1
	slots[next%bpf.ClockSlots] = state
	atomic.StoreUint64(generation, next)
}

func current[T published](generation *uint64, slots *[bpf.ClockSlots]T) T {
	for {
		read := atomic.LoadUint64(generation)
		state := slots[read%bpf.ClockSlots]
		// Unlike the program, we may have slept while the writer came round.
		if atomic.LoadUint64(generation)-read < bpf.ClockSlots/2 {
			return state
		}
	}
}
