package maps

import (
	"math/bits"
	"slices"
	"sync/atomic"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/ntp"
)

// Pairs is the table of receive and transmit times for interleaved mode. Any
// number of goroutines, processes and XDP programs may use it at once.
// bpf/pairs.h has the format, and is the C twin.
type Pairs struct {
	sets    []bpf.PairSet
	setBits uint32
}

const (
	delayMask   = 1<<bpf.PairDelayBits - 1
	lapShift    = bpf.PairDelayBits + bpf.PairFineBits
	goldenRatio = 0x9e3779b97f4a7c15
	savedMark   = ntp.Timestamp(ntp.MarkReceive | ntp.MarkSaved)
)

func pairsIn(sets []bpf.PairSet) *Pairs {
	return &Pairs{sets: sets, setBits: uint32(bits.TrailingZeros(uint(len(sets))))}
}

// locate returns the set for a receive time less its mark, and its word's tag.
func (p *Pairs) locate(key uint64) (set *bpf.PairSet, tag uint64) {
	if key%2 == 1 {
		return p.scatter(key)
	}
	const lanes, fineMask = 1 << bpf.PairLaneBits, 1<<bpf.PairFineBits - 2
	lap := key >> p.lapBits()
	window := key>>(bpf.PairLaneBits+bpf.PairFineBits) + lap*goldenRatio>>32
	tag = (lap<<lapShift ^ 1<<63) | key>>bpf.PairLaneBits&fineMask<<bpf.PairDelayBits
	return p.setAt(window*lanes + key/2%lanes), tag
}

func (p *Pairs) scatter(key uint64) (set *bpf.PairSet, tag uint64) {
	tag = key >> p.setBits << bpf.PairDelayBits
	return p.setAt(key ^ tag>>bpf.PairDelayBits*goldenRatio>>32), tag
}

func (p *Pairs) lapBits() uint64 { return (uint64(p.setBits) + bpf.PairFineBits) % 64 }

func (p *Pairs) setAt(index uint64) *bpf.PairSet { return &p.sets[index&uint64(len(p.sets)-1)] }

// find returns the way that holds a receive time's pair, and its word.
func (p *Pairs) find(receive ntp.Timestamp) (way *uint64, word uint64) {
	if !receive.Saved() {
		return nil, 0
	}
	key := uint64(receive) >> ntp.MarkBits
	way, word = findTag(p.locate(key))
	if way == nil && key%2 == 0 { // it may be from layout 1
		return findTag(p.scatter(key))
	}
	return way, word
}

func findTag(set *bpf.PairSet, tag uint64) (way *uint64, word uint64) {
	for i := range set.Ways {
		if word := atomic.LoadUint64(&set.Ways[i]); word != 0 && word&^delayMask == tag {
			return &set.Ways[i], word
		}
	}
	return nil, 0
}

// firstChoice returns the key of a saved receive time, or the first that a new one tries.
func firstChoice(receive ntp.Timestamp) uint64 {
	key := uint64(receive) >> ntp.MarkBits
	if receive.Saved() {
		return key
	}
	return key + key%2
}

// Warm has the processor fetch the sets for some receive times all at once,
// which is far quicker than waiting for each in its turn.
func (p *Pairs) Warm(times []ntp.Timestamp) {
	// With nothing between the loads, more of them are under way at a time.
	var sets [32]*bpf.PairSet
	for some := range slices.Chunk(times, len(sets)) {
		for i, t := range some {
			sets[i], _ = p.locate(firstChoice(t))
		}
		for _, set := range sets[:len(some)] {
			atomic.LoadUint64(&set.Ways[0])
		}
	}
}

// Take removes the pair saved for a receive time and returns its transmit time.
func (p *Pairs) Take(receive, now ntp.Timestamp) (transmit ntp.Timestamp, ok bool) {
	if uint64(now-receive) >= bpf.MaxPairAgeS<<32 {
		return 0, false
	}
	way, word := p.find(receive)
	if way == nil {
		return 0, false
	}
	taken := atomic.CompareAndSwapUint64(way, word, 0)
	if !taken {
		return 0, false
	}
	return receive.Unmarked() + ntp.Timestamp(word&delayMask<<ntp.MarkBits), true
}

// Save stores a pair in a free place or an old pair's. It returns the receive
// time to send: marked as saved, and perhaps a few nanoseconds later.
// It refuses a pair whose times are over a quarter of a second apart.
func (p *Pairs) Save(receive, transmit ntp.Timestamp) (saved ntp.Timestamp, ok bool) {
	// A NIC may give a whole burst one receive time.
	const attempts = 256
	key := firstChoice(receive.Unmarked())
	for range attempts {
		// Each of the next few nanoseconds has another set, and so a choice of victims.
		var best place
		for choice := 0; choice < choices && best.age < abandoned; choice, key = choice+1, key+1 {
			if candidate := p.placeFor(key); candidate.age > best.age {
				best = candidate
			}
		}
		delay := max(int64(uint64(transmit)-best.key<<ntp.MarkBits)>>ntp.MarkBits, 1)
		if best.set == nil {
			continue
		}
		if delay > delayMask {
			return 0, false
		}
		claimed := best.claim(uint64(delay))
		if claimed {
			return ntp.Timestamp(best.key<<ntp.MarkBits) | savedMark, true
		}
	}
	return 0, false
}

const (
	choices = 16
	// abandoned is the age, in 2^-30 s, past which few clients come back for a pair.
	abandoned = bpf.AbandonedPairS << 30
)

// place is a way that a new pair could take, and what is there now.
type place struct {
	set            *bpf.PairSet
	way            int
	key, tag, word uint64
	age            uint64
}

// placeFor finds a free way or else the oldest, unless the key is in use.
func (p *Pairs) placeFor(key uint64) (best place) {
	set, tag := p.locate(key)
	for i := range set.Ways {
		word := atomic.LoadUint64(&set.Ways[i])
		// Another CPU's pair may be a lap newer than ours, which must not read as very old.
		apart := int64((tag-word>>lapShift<<lapShift)<<1) >> (lapShift + 1)
		age := uint64(max(apart, -apart)) << p.lapBits()
		switch {
		case word == 0:
			age = 1<<64 - 1
		case word&^delayMask == tag:
			return place{}
		}
		if age > best.age {
			best.way, best.word, best.age = i, word, age
		}
	}
	best.set, best.key, best.tag = set, key, tag
	return best
}

// claim fails if another writer gets in the way.
func (p *place) claim(delay uint64) bool {
	ways := &p.set.Ways
	stored := atomic.CompareAndSwapUint64(&ways[p.way], p.word, p.tag|delay)
	if !stored {
		return false
	}
	// Two writers of one tag can both get here, and at least one sees the other.
	for i := range ways {
		if word := atomic.LoadUint64(&ways[i]); i != p.way && word != 0 && word&^delayMask == p.tag {
			atomic.CompareAndSwapUint64(&ways[p.way], p.tag|delay, 0)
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
	delay := uint64(transmit-receive.Unmarked()) >> ntp.MarkBits
	way, word := p.find(receive)
	switch {
	case delay == 0 || delay > delayMask:
		return Implausible
	case way == nil:
		return Gone
	case delay+uint64(ntp.Timestamp(0).Add(slack))>>ntp.MarkBits < word&delayMask:
		return Implausible
	}
	stored := atomic.CompareAndSwapUint64(way, word, word&^delayMask|delay)
	if !stored {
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
