package maps

import (
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/test/seeded"
)

func TestMain(m *testing.M) {
	seeded.Checks(300)
	os.Exit(m.Run())
}

const start ntp.Timestamp = 0xeec0ffee_00000000

func newPairs(capacity int) *Pairs { return NewShared(Sizes{Pairs: capacity}).Pairs() }

func TestPairsBehaveLikeAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		// Any start, so that some runs cross 2036.
		now := ntp.Timestamp(rapid.Uint64().Draw(t, "start")).Unmarked() - 64
		p, model := newPairs(1), make(map[ntp.Timestamp]ntp.Timestamp)
		known := []ntp.Timestamp{now | savedMark}
		delay := func() ntp.Timestamp {
			return ntp.Timestamp(rapid.Uint64Range(1<<12, 1<<29).Draw(t, "delay")).Unmarked()
		}
		t.Repeat(map[string]func(*rapid.T){
			"save": func(t *rapid.T) {
				now += ntp.Timestamp(rapid.Uint64Max(1<<34).Draw(t, "pause")).Unmarked()
				transmit := now + delay()
				saved, ok := p.Save(now, transmit)
				if _, taken := model[saved]; !ok || taken || saved-now > 1<<10 {
					t.Fatalf("Save(%x) = %x, %t; in use: %t", now, saved, ok, taken)
				}
				model[saved], known = transmit, append(known, saved)
			},
			"improve": func(t *rapid.T) {
				receive := rapid.SampledFrom(known).Draw(t, "receive")
				transmit := receive.Unmarked() + delay()
				want := Gone
				if _, ok := model[receive]; ok {
					model[receive], want = transmit, Stored
				}
				if got := p.Improve(receive, transmit, time.Second); got != want {
					t.Fatalf("Improve(%x) = %d, want %d", receive, got, want)
				}
			},
			"take": func(t *rapid.T) {
				receive := rapid.SampledFrom(known).Draw(t, "receive")
				got, ok := p.Take(receive, now+ntp.Second)
				if want, has := model[receive]; got != want || ok != has {
					t.Fatalf("Take(%x) = %x, %t, want %x, %t", receive, got, ok, want, has)
				}
				delete(model, receive)
			},
		})
	})
}

func TestImplausibleTimesAreRefused(t *testing.T) {
	p := newPairs(1)
	if _, ok := p.Save(start, start.Add(time.Second)); ok {
		t.Error("a pair a second apart was saved")
	}
	saved, _ := p.Save(start, start+400)
	for _, transmit := range []ntp.Timestamp{start - 400, start, start + 200, start.Add(time.Second)} {
		if p.Improve(saved, transmit, 10) != Implausible {
			t.Errorf("transmit time %x was taken for receive time %x", transmit, start)
		}
	}
	if got, _ := p.Take(saved, start+ntp.Second); got != start+400 {
		t.Errorf("the pair now has %x", got)
	}
}

func TestOldestPairsGoFirst(t *testing.T) {
	const capacity = 8192
	p, now := newPairs(capacity), start
	var saved []ntp.Timestamp
	for range 10 * capacity {
		now = now.Add(1234567).Unmarked()
		receive, _ := p.Save(now, now+400)
		saved = append(saved, receive)
	}
	kept := func(receives []ntp.Timestamp) (n int) {
		for _, receive := range receives {
			if _, ok := p.Take(receive, now+ntp.Second); ok {
				n++
			}
		}
		return n
	}
	if n := kept(saved[:6*capacity]); n != 0 {
		t.Errorf("%d old pairs outlived newer ones", n)
	}
	if n := kept(saved[len(saved)-capacity/8:]); n != capacity/8 {
		t.Errorf("%d of the newest %d pairs were kept", n, capacity/8)
	}
}

func TestRacingWorkersNeverShareAPair(t *testing.T) {
	const workers, times = 4, 20000
	p := newPairs(1 << 22)
	var (
		group sync.WaitGroup
		saved [workers][]ntp.Timestamp
		taken atomic.Int64
	)
	for w := range workers {
		group.Go(func() {
			for i := range ntp.Timestamp(times) {
				if receive, ok := p.Save(start+i<<12, start+i<<12+4000); ok {
					saved[w] = append(saved[w], receive)
				}
			}
		})
	}
	group.Wait()
	unique := make(map[ntp.Timestamp]bool)
	for _, receives := range saved {
		for _, receive := range receives {
			unique[receive] = true
		}
	}
	for range workers {
		group.Go(func() {
			for _, receives := range saved {
				for _, receive := range receives {
					if _, ok := p.Take(receive, start+ntp.Second); ok {
						taken.Add(1)
					}
				}
			}
		})
	}
	group.Wait()
	if len(unique) != workers*times || taken.Load() != workers*times {
		t.Errorf("%d pairs got %d receive times, and were taken %d times", workers*times, len(unique), taken.Load())
	}
}

func TestAMillionClientsKeepTheirPairsIn16MiB(t *testing.T) {
	const clients = 1_000_000
	p, now, random := newPairs(1<<21), start, rand.New(rand.NewPCG(1, 2))
	if size := len(p.sets) * 64; size != 16<<20 {
		t.Fatalf("the table takes %d bytes", size)
	}
	// Each polls every 64 s, among others who ask once and never come back.
	origins := make([]ntp.Timestamp, clients)
	for round := range 4 {
		for i := range origins {
			now = now.Add(time.Duration(random.IntN(128_000))).Unmarked()
			if _, ok := p.Take(origins[i], now); !ok && round > 0 {
				t.Fatalf("client %d lost its pair in round %d", i, round)
			}
			origins[i], _ = p.Save(now, now+400)
			if i%4 == 0 {
				p.Save(now+4000, now+4400)
			}
		}
	}
}
