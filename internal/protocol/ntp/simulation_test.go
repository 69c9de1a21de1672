package ntp

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"
)

// network carries packets between two ends on one clock. It loses, duplicates
// and delays them, and remembers every passage.
type network struct {
	*rand.Rand
	t        *testing.T
	now      Timestamp
	events   []event
	passages [2][]passage // by sender
	// counts has the measurements, by whether they were interleaved.
	counts map[bool]int
}

type event struct {
	at Timestamp
	do func()
}

type passage struct{ rough, left, came Timestamp }

const millisecond = Second / 1000 &^ 0xff

// some returns a time of up to so many milliseconds that leaves the marks alone.
func (n *network) some(limit int) Timestamp {
	return Timestamp(1<<12+n.Uint64N(uint64(Timestamp(limit)*millisecond))) &^ 0xff
}

func (n *network) after(d Timestamp, do func()) { n.events = append(n.events, event{n.now + d, do}) }

func (n *network) every(interval int, do func()) {
	n.after(Timestamp(interval)*millisecond+n.some(interval/20), func() { do(); n.every(interval, do) })
}

// send returns when the packet really leaves.
func (n *network) send(from int, h Header, deliver func(*Header)) Timestamp {
	rough, left := n.now, n.now+n.some(1)
	for range []int{0, 1, 1, 1, 1, 1, 1, 2}[n.IntN(8)] {
		n.after(left-rough+n.some([]int{20, 20, 20, 20, 3000}[n.IntN(5)]), func() {
			n.passages[from] = append(n.passages[from], passage{rough, left, n.now})
			deliver(&h)
		})
	}
	return left
}

// stamped says whether a transmit timestamp is delivered.
func (n *network) stamped() bool { return n.IntN(10) > 0 }

// checkLeg checks that two timestamps are the two ends of one packet's passage.
func (n *network) checkLeg(from int, left, came Timestamp) {
	near := func(a, b Timestamp) bool { return a-b+64 < 128 }
	if !slices.ContainsFunc(n.passages[from], func(p passage) bool { return near(came, p.came) && (near(left, p.left) || near(left, p.rough)) }) {
		n.t.Fatalf("end %d sent nothing at %x that came at %x", from, left, came)
	}
}

func (n *network) check(end int, s Sample, interleaved bool) {
	n.checkLeg(end, s.T1, s.T2)
	n.checkLeg(1-end, s.T3, s.T4)
	n.counts[interleaved]++
}

// server answers at end 1, and forgets its pairs now and then.
func (n *network) server(back func(*Header)) func(*Header) {
	pairs := mapPairs{}
	return func(request *Header) {
		if n.IntN(40) == 0 {
			clear(pairs)
		}
		var reply Header
		x := Exchange{Clock: plainClock(), Pairs: pairs, Received: instant(n.now), Sending: instant(n.now)}
		saved := x.Reply(request, &reply).Saved
		left := n.send(1, reply, back)
		if saved && n.stamped() {
			pairs[reply.PairKey()] = left
		}
	}
}

// peer runs an active association at one end, and restarts it now and then.
func (n *network) peer(end, interval int, other *func(*Header)) func(*Header) {
	p := Peer{Interleaved: true}
	n.every(interval, func() {
		if n.IntN(60) == 0 {
			p = Peer{Interleaved: n.IntN(5) > 0}
		}
		h := Header{Version: 4, Mode: ModeActive}
		p.Send(&h, n.now)
		left := n.send(end, h, *other)
		if n.stamped() {
			p.Left(&h, left)
		}
	})
	return func(h *Header) {
		if s, verdict := p.Receive(h, n.now); verdict == Basic || verdict == Interleaved {
			n.check(end, s, verdict == Interleaved)
		}
	}
}

func (n *network) client(settings Association) {
	a, sent := settings, Timestamp(0)
	server := n.server(func(reply *Header) {
		if s, interleaved, ok := a.Accept(reply, sent, n.now); ok {
			n.check(0, s, interleaved)
		}
	})
	n.every(1000, func() {
		if n.IntN(60) == 0 {
			a = settings
		}
		sent = n.send(0, *a.Request(), server)
	})
}

func TestNoMeasurementComesFromMismatchedTimestamps(t *testing.T) {
	active := func(a, b int) func(*network) {
		return func(n *network) {
			var first, second func(*Header)
			first, second = n.peer(0, a, &second), n.peer(1, b, &first)
		}
	}
	for name, setUp := range map[string]func(*network){
		"client":              func(n *network) { n.client(Association{Version: 4, Interleaved: true}) },
		"client, second set":  func(n *network) { n.client(Association{Version: 4, Interleaved: true, SecondSet: true}) },
		"client of version 5": func(n *network) { n.client(Association{Version: 5, Interleaved: true}) },
		"peers":               active(1000, 1000),
		"peers, one slower":   active(1000, 2100),
		"peers, one far more": active(4000, 500),
		"passive peer": func(n *network) {
			var passive func(*Header)
			passive = n.server(n.peer(0, 1000, &passive))
		},
		"broadcast": func(n *network) {
			var (
				b Broadcaster
				l Listener
			)
			n.every(200, func() {
				var h Header
				if n.IntN(60) == 0 {
					b = Broadcaster{}
				}
				b.Send(&h, n.now)
				left := n.send(1, h, func(h *Header) {
					if s, interleaved, ok := l.Receive(h, n.now); ok {
						n.checkLeg(1, s.T3, s.T4)
						n.counts[interleaved]++
					}
				})
				if n.stamped() {
					b.Left(&h, left)
				}
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			counts := make(map[bool]int)
			for seed := range uint64(40) {
				n := &network{Rand: rand.New(rand.NewPCG(seed, 9769)), t: t, now: at(1000), counts: counts}
				for setUp(n); n.now < at(1400); {
					slices.SortFunc(n.events, func(a, b event) int { return cmp.Compare(a.at, b.at) })
					next := n.events[0]
					n.now, n.events = next.at, n.events[1:]
					next.do()
				}
			}
			if counts[false] < 100 || counts[true] < 100 {
				t.Errorf("too few measurements: %v", counts)
			}
		})
	}
}
