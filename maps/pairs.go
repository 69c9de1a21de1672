package maps

import (
	"math/bits"
	"sync/atomic"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/ntp"
)

// Pairs is the table of receive and transmit times for interleaved mode. Any
// number of goroutines, processes and XDP programs may use it at once.
// bpf/pairs.h has the format, and is the C twin of Take.
type Pairs struct {
	sets    []bpf.PairSet
	setBits uint32
}

const (
	delayMask   = 1<<bpf.PairDelayBits - 1
	goldenRatio = 0x9e3779b97f4a7c15
	savedMark   = ntp.Timestamp(bpf.MarkReceive | bpf.MarkSaved)
)

// PairSets returns the number of sets in a table with room for that many pairs.
func PairSets(capacity int) uint32 {
	return 1 << max(uint32(bits.Len(uint(max(capacity-1, 0)/bpf.PairWays))), bpf.MinPairSetBits)
}

// NewPairs makes a table in ordinary memory, for a server without BPF.
func NewPairs(capacity int) *Pairs { return pairsIn(make([]bpf.PairSet, PairSets(capacity))) }

func pairsIn(sets []bpf.PairSet) *Pairs {
	return &Pairs{sets: sets, setBits: uint32(bits.TrailingZeros(uint(len(sets))))}
}

// locate returns the set for a receive time less its mark, and its word's tag.
func (p *Pairs) locate(key uint64) (set *bpf.PairSet, tag uint64) {
	tag = key >> p.setBits << bpf.PairDelayBits
	return &p.sets[(key^tag>>bpf.PairDelayBits*goldenRatio>>32)&uint64(len(p.sets)-1)], tag
}

// find returns the way that holds a receive time's pair, and its word.
func (p *Pairs) find(receive ntp.Timestamp) (way *uint64, word uint64) {
	if !receive.Saved() {
		return nil, 0
	}
	set, tag := p.locate(uint64(receive) >> bpf.MarkBits)
	for i := range set.Ways {
		if word := atomic.LoadUint64(&set.Ways[i]); word != 0 && word&^delayMask == tag {
			return &set.Ways[i], word
		}
	}
	return nil, 0
}

// Take removes the pair saved for a receive time and returns its transmit time.
func (p *Pairs) Take(receive, now ntp.Timestamp) (transmit ntp.Timestamp, ok bool) {
	if uint64(now-receive) >= bpf.MaxPairAgeS<<32 {
		return 0, false
	}
	way, word := p.find(receive)
	if way == nil || !atomic.CompareAndSwapUint64(way, word, 0) {
		return 0, false
	}
	return receive.Unmarked() + ntp.Timestamp(word&delayMask<<bpf.MarkBits), true
}

// Save stores a pair in place of its set's oldest. It returns the receive time
// to send: marked as saved, and a nanosecond or so later if another pair has it.
// It refuses a pair whose times are over a quarter of a second apart.
func (p *Pairs) Save(receive, transmit ntp.Timestamp) (saved ntp.Timestamp, ok bool) {
	// A NIC may give a whole burst one receive time.
	const attempts = 256
	key := uint64(receive) >> bpf.MarkBits
	for range attempts {
		delay := max(int64(uint64(transmit)-key<<bpf.MarkBits)>>bpf.MarkBits, 1)
		if delay > delayMask {
			break
		}
		if set, tag := p.locate(key); insert(set, tag, uint64(delay)) {
			return ntp.Timestamp(key<<bpf.MarkBits) | savedMark, true
		}
		key++
	}
	return 0, false
}

// insert fails if the tag is in the set, or if another writer gets in the way.
func insert(set *bpf.PairSet, tag, delay uint64) bool {
	var (
		victim, victimWord uint64
		oldest             uint64
	)
	for i := range set.Ways {
		word := atomic.LoadUint64(&set.Ways[i])
		// Tags are the high bits of a time. Another CPU's pair may be a little
		// newer than ours, which must not read as very old.
		apart := int64(tag - word&^delayMask)
		age := uint64(max(apart, -apart))
		switch {
		case word == 0:
			age = 1<<64 - 1
		case word&^delayMask == tag:
			return false
		}
		if age > oldest {
			victim, victimWord, oldest = uint64(i), word, age
		}
	}
	if !atomic.CompareAndSwapUint64(&set.Ways[victim], victimWord, tag|delay) {
		return false
	}
	// Two writers of one tag can both get here, and at least one sees the other.
	for i := range set.Ways {
		if word := atomic.LoadUint64(&set.Ways[i]); uint64(i) != victim && word != 0 && word&^delayMask == tag {
			atomic.CompareAndSwapUint64(&set.Ways[victim], tag|delay, 0)
			return false
		}
	}
	return true
}

// Improvement is what became of a better transmit time.
type Improvement int

// The results of Improve.
const (
	Stored Improvement = iota
	// Gone means that the pair had been taken or pushed out.
	Gone
	// Implausible means that the time cannot be right.
	Implausible
)

// Improve gives a saved pair a better transmit time. Each better time is taken
// nearer the wire, so it may be earlier than the last by no more than slack.
func (p *Pairs) Improve(receive, transmit ntp.Timestamp, slack time.Duration) Improvement {
	delay := uint64(transmit-receive.Unmarked()) >> bpf.MarkBits
	way, word := p.find(receive)
	switch {
	case delay == 0 || delay > delayMask:
		return Implausible
	case way == nil:
		return Gone
	case delay+uint64(ntp.Timestamp(0).Add(slack))>>bpf.MarkBits < word&delayMask:
		return Implausible
	case !atomic.CompareAndSwapUint64(way, word, word&^delayMask|delay):
		return Gone
	}
	return Stored
}

// Clear forgets every pair.
func (p *Pairs) Clear() {
	for i := range p.sets {
		for j := range p.sets[i].Ways {
			// Reading first leaves untouched pages untouched.
			if way := &p.sets[i].Ways[j]; atomic.LoadUint64(way) != 0 {
				atomic.StoreUint64(way, 0)
			}
		}
	}
}
