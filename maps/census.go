package maps

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/ntp"
)

// countClient is the twin of bpf/census.h's.
func (s *Shared) countClient(hash uint64, now ntp.TAI) {
	epoch := uint64(now) >> bpf.EpochBits
	register, value := &s.census.Sketch[epoch&1][hash%bpf.SketchRegisters], epoch<<32|hash>>32
	if highest := atomic.LoadUint64(register); highest>>32 != epoch || highest < value {
		atomic.StoreUint64(register, value)
	}
}

// Clients estimates how many different clients have asked in the last 69 to
// 137 s. Its standard error is 3%.
func (s *Shared) Clients(now ntp.TAI) float64 {
	// The gap above a register's highest hash is exponentially distributed, with
	// its number of clients as the rate, and an empty register's gap is whole.
	// Used registers over the sum of the gaps is the likeliest rate.
	var used, gaps float64
	for register := range bpf.SketchRegisters {
		gap := 1.0
		for back := range uint64(2) {
			epoch := uint64(now)>>bpf.EpochBits - back
			if value := atomic.LoadUint64(&s.census.Sketch[epoch&1][register]); value>>32 == epoch {
				gap = min(gap, (float64(^uint32(value))+0.5)/(1<<32))
			}
		}
		used, gaps = used+float64(flag[int](gap < 1)), gaps+gap
	}
	return math.Round(float64(bpf.SketchRegisters) * used / gaps)
}

// Sample is a request that stands for Weight like it.
type Sample struct {
	// Client is the first address of the prefix that makes a client.
	Client  netip.Addr
	Weight  uint32
	Version uint8
	Mode    uint8
	Refused bool
}

// Sampler takes one goroutine's samples, as bpf/census.h does a CPU's.
type Sampler struct {
	last  ntp.TAI
	shift uint
}

// Note takes a request for a sample, or not. flags is its first byte.
func (p *Sampler) Note(s *Shared, g *Gate, source netip.Addr, flags uint8, refused bool, now ntp.TAI) {
	const (
		leastGap, mostGap, resetGap = 50 * time.Microsecond, 400 * time.Microsecond, 20 * time.Millisecond
		mostShift                   = 10 // a batch shares one time, and so has no gaps
	)
	gap := now.Sub(p.last).Abs()
	if gap > resetGap {
		p.shift = 0
	}
	if rand.Uint32()%(1<<p.shift) != 0 {
		return
	}
	number := atomic.AddUint64(&s.census.Sampled, 1)
	slot := &s.census.Samples[(number-1)%bpf.Samples]
	slot.Client, slot.Weight, slot.Flags, slot.Refused = g.clientOf(source), 1<<p.shift, flags, flag[uint8](refused)
	atomic.StoreUint64(&slot.Number, number)
	p.last = now
	if gap < leastGap && p.shift < mostShift {
		p.shift++
	} else if gap > mostGap && p.shift > 0 {
		p.shift--
	}
}

// Sampled returns how many samples the program has taken.
func (s *Shared) Sampled() uint64 { return atomic.LoadUint64(&s.census.Sampled) }

// Samples returns those taken between two values of Sampled, less any that have
// been overwritten: there is room for about a second of one busy CPU's.
func (s *Shared) Samples(from, to uint64) (samples []Sample) {
	for number := max(from, to-min(to, bpf.Samples)); number < to; number++ {
		slot := &s.census.Samples[number%bpf.Samples]
		if atomic.LoadUint64(&slot.Number) != number+1 {
			continue
		}
		taken := *slot
		if s.Sampled()-number >= bpf.Samples {
			continue
		}
		samples = append(samples, Sample{
			Client: addressIn(taken.Client), Weight: taken.Weight,
			Version: taken.Flags >> 3 & 7, Mode: taken.Flags & 7, Refused: taken.Refused != 0,
		})
	}
	return samples
}
