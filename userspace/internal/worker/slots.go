package worker

import (
	"slices"
	"time"

	"xdpntp/internal/protocol/ntp"
)

const (
	// slotPatience is how long the NIC may take over a timestamp before its place counts as free.
	slotPatience = 20 * time.Millisecond
	// maxLostStamps is how many may be lost in a row before replies stop waiting
	// for the NIC. After a lost one, igb gives none for 15 s.
	maxLostStamps = 3
)

// stampSlots follows which of a NIC's places for transmit timestamps are ours just now.
type stampSlots struct {
	// taken is in the order of sending. Its capacity is the number of places.
	taken []takenSlot
	lost  int
}

type takenSlot struct {
	pair ntp.Timestamp
	at   time.Time
}

func newStampSlots(count int) stampSlots { return stampSlots{taken: make([]takenSlot, 0, count)} }

func (s *stampSlots) free() bool { return len(s.taken) < cap(s.taken) }

func (s *stampSlots) busy() bool { return len(s.taken) > 0 }

// working reports whether a timestamp is worth waiting for.
func (s *stampSlots) working() bool { return s.lost < maxLostStamps }

func (s *stampSlots) occupy(pair ntp.Timestamp, now time.Time) {
	s.taken = append(s.taken, takenSlot{pair, now})
}

// release notes a pair's hardware timestamp. One that had been given up shows
// only that the NIC is too slow to wait for.
func (s *stampSlots) release(pair ntp.Timestamp) {
	i := slices.IndexFunc(s.taken, func(slot takenSlot) bool { return slot.pair == pair })
	if i >= 0 {
		s.taken = slices.Delete(s.taken, i, i+1)
		s.lost = 0
	}
}

func (s *stampSlots) expire(now time.Time) {
	for s.busy() && now.Sub(s.taken[0].at) > slotPatience {
		s.taken = slices.Delete(s.taken, 0, 1)
		s.lost++
	}
}
