package limit

import (
	"math/rand/v2"
	"testing"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/ntp"
)

// replies counts those that one client gets in a minute, under the packaged limits.
func replies(perSecond int, leakLimit float64) (count int) {
	var p bpf.Policy
	SetRate(&p, 4, 32, 0.25, 0)
	SetLeakLimit(&p, leakLimit)
	buckets, r := make([]bpf.BucketSet, 4), rand.New(rand.NewPCG(1, 0))
	const hash = 0x1234567890abcdef
	for i := range 60 * perSecond {
		at := ntp.TAI(1 << 60).Add(time.Duration(i) * time.Second / time.Duration(perSecond))
		answered := WithinRate(&p, buckets, hash, at) || uint64(r.Uint32()) < p.LeakBelow && WithinLeakLimit(&p, buckets, hash, at)
		if answered {
			count++
		}
	}
	return count
}

func TestTheCeilingStopsAFlooderAndSparesACrowdedNAT(t *testing.T) {
	if polite := replies(4, 25); polite != 240 {
		t.Errorf("a polite client got %d", polite)
	}
	if with, without := replies(100, 25), replies(100, 0); with < without*98/100 {
		t.Errorf("a NAT got %d, and %d with no ceiling", with, without)
	}
	if flooder, most := replies(10_000, 25), 60*(4+25)+32+50; flooder > most || flooder < most-5 {
		t.Errorf("a flooder got %d, want %d", flooder, most)
	}
}

func TestTheCapKeepsHalfOfItsBurstForThePolite(t *testing.T) {
	var p bpf.Policy
	SetCap(&p, 1000)
	var bucket uint64
	take := func(excess bool) (count int) {
		for WithinCap(&p, &bucket, 1<<50, excess) {
			count++
		}
		return count
	}
	if leaked, polite := take(true), take(false); leaked != 51 || polite != 50 {
		t.Errorf("%d leaks, and then %d others", leaked, polite)
	}
}
