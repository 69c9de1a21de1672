package maps

import (
	"encoding/binary"
	"math"
	"net/netip"
	"sync/atomic"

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

// Sampled returns how many samples the program has taken.
func (s *Shared) Sampled() uint64 { return atomic.LoadUint64(&s.census.Sampled) }

// Samples returns those taken between two values of Sampled, less any that have
// been overwritten: there is room for about a second of one busy CPU's.
func (s *Shared) Samples(from, to uint64) (samples []Sample) {
	for number := max(from, to-min(to, bpf.Samples)); number < to; number++ {
		slot := &s.census.Samples[number%bpf.Samples]
		before := atomic.LoadUint64(&slot.Number)
		taken := *slot
		if before != number+1 || s.Sampled()-number >= bpf.Samples {
			continue
		}
		var address [16]byte
		for i, half := range taken.Client.Halves {
			binary.NativeEndian.PutUint64(address[8*i:], half)
		}
		samples = append(samples, Sample{
			Client: netip.AddrFrom16(address).Unmap(), Weight: taken.Weight,
			Version: taken.Flags >> 3 & 7, Mode: taken.Flags & 7, Refused: taken.Refused != 0,
		})
	}
	return samples
}
