package top

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/maps"
)

const (
	// MaxSince is how far back a Record goes.
	MaxSince = 7 * 24 * time.Hour
	// A period is counted for up to twice tracked senders, and then keeps the heaviest few.
	tracked, kept = 2048, 100
)

// Record is the heaviest senders of each of the last 60 minutes, and of each hour for a week.
// It has a fixed size, and its zero value is empty. Any goroutine may use it.
type Record struct {
	mu      sync.Mutex
	started time.Time
	// tiers has minutes and hours, for each grouping.
	tiers [groupings][2]tier
}

// tally is one sender's traffic in a period. Times are in Unix seconds.
type tally struct {
	requests, replies uint64
	address           [16]byte
	first, last       uint32
	// peak is the most requests in a second, and latest those in second last.
	peak, latest uint32
	samples      uint32
	// unseen is how many requests it may have sent before it was last taken in, at most.
	unseen uint32
}

func (t *tally) merge(other *tally) {
	t.first, t.last = min(cmp.Or(t.first, other.first), other.first), max(t.last, other.last)
	t.requests += other.requests
	t.replies += other.replies
	t.samples += other.samples
	t.peak = max(t.peak, other.peak)
}

// period is a minute or an hour.
type period struct {
	start    time.Time
	requests uint64
	senders  []tally
}

// tier is periods of one length: the one that is running, and those before it.
type tier struct {
	current period
	index   map[[16]byte]int32
	// floor is the most that a sender who was let go can have sent.
	floor uint32
	past  []period
}

var tierLengths, tierSpans = [2]time.Duration{time.Minute, time.Hour}, [2]time.Duration{time.Hour, MaxSince}

func (t *tier) turn(now time.Time, length, span time.Duration) {
	start := now.Truncate(length)
	if start.Equal(t.current.start) {
		return
	}
	if t.index == nil {
		t.index, t.current.senders = make(map[[16]byte]int32, 2*tracked), make([]tally, 0, 2*tracked)
	}
	if t.current.requests > 0 {
		ended := t.current
		slices.SortFunc(ended.senders, func(a, b tally) int { return cmp.Compare(b.requests, a.requests) })
		ended.senders = slices.Clone(ended.senders[:min(len(ended.senders), kept)])
		t.past = append(t.past, ended)
	}
	// A step of the clock must not let the record grow.
	t.past = slices.Delete(t.past, 0, max(len(t.past)-int(span/length), 0))
	t.current, t.floor = period{start: start, senders: t.current.senders[:0]}, 0
	clear(t.index)
}

// makeRoom lets go of the lighter half. As in the Space-Saving algorithm, a newcomer
// is then credited with what it may have sent unseen, so a steady sender stays in.
func (t *tier) makeRoom() {
	most := func(s tally) uint64 { return s.requests + uint64(s.unseen) }
	senders := t.current.senders
	slices.SortFunc(senders, func(a, b tally) int { return cmp.Compare(most(b), most(a)) })
	t.floor = uint32(min(most(senders[tracked]), 1<<32-1))
	t.current.senders = senders[:tracked]
	clear(t.index)
	for i, s := range t.current.senders {
		t.index[s.address] = int32(i)
	}
}

func (t *tier) add(address [16]byte, s maps.Sample, second uint32) {
	at, known := t.index[address]
	if !known {
		if len(t.current.senders) == 2*tracked {
			t.makeRoom()
		}
		at = int32(len(t.current.senders))
		t.index[address] = at
		t.current.senders = append(t.current.senders, tally{address: address, first: second, unseen: t.floor})
	}
	sender := &t.current.senders[at]
	if sender.last != second {
		sender.last, sender.latest = second, 0
	}
	t.current.requests += uint64(s.Weight)
	sender.requests += uint64(s.Weight)
	sender.samples++
	sender.latest += s.Weight
	sender.peak = max(sender.peak, sender.latest)
	if !s.Refused && ntp.Mode(s.Mode) < ntp.ModeControl {
		sender.replies += uint64(s.Weight)
	}
}

// Add counts samples that were taken just before a time.
func (r *Record) Add(samples []maps.Sample, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.started.IsZero() || r.started.After(now) {
		r.started = now
	}
	if len(samples) == 0 {
		return
	}
	for by := range groupings {
		for i := range r.tiers[by] {
			t := &r.tiers[by][i]
			t.turn(now, tierLengths[i], tierSpans[i])
			for _, s := range samples {
				t.add(by.groupOf(s.Client).As16(), s, uint32(now.Unix()))
			}
		}
	}
}

// thinned keeps about so many of some samples, evenly spaced, and weights them up to match. None is thinned
// by more than its weight, so all are kept while every request is a sample.
func thinned(samples []maps.Sample, most int) (kept []maps.Sample) {
	step := uint32(len(samples)/most + 1)
	due := rand.Float64()
	for _, s := range samples {
		oneIn := max(min(step, s.Weight), 1)
		due += 1 / float64(oneIn)
		if due >= 1 {
			due--
			s.Weight *= oneIn
			kept = append(kept, s)
		}
	}
	return kept
}

// Follow adds the samples in some tables until the context ends.
func (r *Record) Follow(ctx context.Context, tables *maps.Shared) {
	const shortest, longest = 20 * time.Millisecond, 200 * time.Millisecond
	// With more than so many waiting, the ring may fill before a long pause is over.
	const many = 4096
	// Each takes microseconds to add, on a processor that may be wanted for requests.
	const mostPerSecond = 1000
	read, pause := tables.Sampled(), longest
	for ctx.Err() == nil {
		upTo := tables.Sampled()
		most := int(mostPerSecond * pause.Seconds())
		r.Add(thinned(tables.Samples(read, upTo), most), time.Now())
		if upTo-read > many {
			pause = shortest
		} else {
			pause = min(2*pause, longest)
		}
		read = upTo
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
}

// Answer sums the periods that overlap the time asked for. policy says what a client is.
func (r *Record) Answer(q Question, policy maps.Summary, now time.Time) *History {
	r.mu.Lock()
	defer r.mu.Unlock()
	which := 0
	if q.Since > tierSpans[0] {
		which = 1
	}
	t, from := &r.tiers[q.By][which], now.Add(-q.Since).Truncate(tierLengths[which])
	h := &History{From: from, To: now, Clients: []Sender{}}
	if from.Before(r.started) {
		h.From = r.started
	}
	var all []*tally
	for _, p := range append(slices.Clip(t.past), t.current) {
		if p.start.Before(from) || p.start.After(now) {
			continue
		}
		h.Requests += p.requests
		for i := range p.senders {
			all = append(all, &p.senders[i])
		}
	}
	for _, s := range heaviest(all, q.Limit) {
		address := netip.AddrFrom16(s.address).Unmap()
		prefix := q.By.prefixOf(address, policy)
		if prefix != prefix.Masked() { // it is from before a reload made clients wider
			prefix = netip.PrefixFrom(address, address.BitLen())
		}
		h.Clients = append(h.Clients, Sender{
			Address: address, Prefix: prefix, Requests: s.requests, Replies: s.replies, Peak: s.peak, Samples: s.samples,
			First: time.Unix(int64(s.first), 0).UTC(), Last: time.Unix(int64(s.last), 0).UTC(),
		})
	}
	return h
}

// heaviest adds up each sender's tallies, and returns the first few.
func heaviest(all []*tally, limit int) (sums []tally) {
	slices.SortFunc(all, func(a, b *tally) int { return slices.Compare(a.address[:], b.address[:]) })
	for _, s := range all {
		if len(sums) == 0 || sums[len(sums)-1].address != s.address {
			sums = append(sums, tally{address: s.address})
		}
		sums[len(sums)-1].merge(s)
	}
	slices.SortStableFunc(sums, func(a, b tally) int { return cmp.Compare(b.requests, a.requests) })
	return sums[:min(len(sums), limit)]
}
