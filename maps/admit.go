package maps

import (
	"math/rand/v2"
	"net/netip"
	"sync/atomic"

	"xdpntp/internal/bpf"
	"xdpntp/internal/ntp"
)

const (
	bucketTimeMask = 1<<bpf.BucketTimeBits - 1
	bucketLimited  = 1 << bpf.BucketTimeBits
	bucketTagMask  = 1<<64 - bucketLimited<<1
)

// Verdict is what becomes of a request.
type Verdict struct {
	// Refusal is bpf.None if the request is let in.
	Refusal bpf.Reason
	// Excess means that it is over its client's rate, and so gets a basic reply.
	// Kiss asks for a kiss-o'-death in place of that.
	Excess, Kiss bool
}

// Judge does for the socket what the program does for an interface: it notes who
// is asking, and applies the rules and limits. bpf/admit.h is the C twin, and explains.
func (s *Shared) Judge(g *Gate, source netip.Addr, now ntp.TAI, counters *bpf.Counters) (v Verdict) {
	hash := s.hash(g, source)
	s.countClient(hash, now)
	if !g.Allows(source) {
		return Verdict{Refusal: bpf.Denied}
	}
	v.Excess = g.policy.RateInterval != 0 && !s.withinRate(&g.policy, hash, now)
	if v.Excess {
		draw := uint64(rand.Uint32())
		if draw >= g.policy.KissBelow {
			return Verdict{Refusal: bpf.RateLimited}
		}
		v.Kiss = draw >= g.policy.LeakBelow
		if !v.Kiss {
			counters.Count(bpf.Leaked)
		}
	}
	if g.policy.CapInterval != 0 && !s.withinCap(&g.policy, now, v.Excess) {
		return Verdict{Refusal: bpf.OverCap}
	}
	return v
}

// Admit is Judge, for a caller that serves no interleaved mode.
func (s *Shared) Admit(g *Gate, source netip.Addr, now ntp.TAI, counters *bpf.Counters) (why bpf.Reason, kiss bool) {
	v := s.Judge(g, source, now, counters)
	return v.Refusal, v.Kiss
}

func (s *Shared) hash(g *Gate, source netip.Addr) uint64 {
	mask, client := &g.policy.Mask6, addressKey(source)
	if source.Is4() {
		mask = &g.policy.Mask4
	}
	for i := range client.Halves {
		client.Halves[i] &= mask.Halves[i]
	}
	return s.hashAddress(client)
}

func (s *Shared) hashAddress(address bpf.Address) uint64 {
	key := &s.census.HashKey
	hash := key[4]
	for i, half := range address.Halves {
		hash += key[2*i]*uint64(uint32(half)) + key[2*i+1]*(half>>32)
	}
	hash = (hash ^ hash>>32) * goldenRatio
	return hash ^ hash>>32
}

func debtOf(p *bpf.Policy, bucket, now uint64) uint64 {
	if debt := (bucket - now) & bucketTimeMask; debt <= p.RateCredit+2*p.RateInterval+bpf.BucketSlack {
		return debt
	}
	return 0
}

func (s *Shared) withinRate(p *bpf.Policy, hash uint64, at ntp.TAI) bool {
	ways := &s.buckets[hash&uint64(len(s.buckets)-1)].Ways
	now, tag := uint64(at)>>bpf.BucketTickBits, hash&bucketTagMask
	var (
		victim *uint64
		least  uint64
	)
	for i := range ways {
		bucket := atomic.LoadUint64(&ways[i])
		debt := debtOf(p, bucket, now)
		limited := bucket & bucketLimited * min(debt, 1)
		switch {
		case bucket&bucketTagMask != tag:
			if limited == 0 && (victim == nil || debt < least) {
				victim, least = &ways[i], debt
			}
		case debt <= p.RateCredit:
			atomic.StoreUint64(&ways[i], tag|limited|(now+debt+p.RateInterval)&bucketTimeMask)
			return true
		default:
			atomic.StoreUint64(&ways[i], bucket|bucketLimited)
			return false
		}
	}
	if victim != nil {
		atomic.StoreUint64(victim, tag|(now+p.RateInterval)&bucketTimeMask)
	}
	return true
}

func (s *Shared) withinCap(p *bpf.Policy, at ntp.TAI, excess bool) bool {
	now, full := uint64(at)<<bpf.CapTickBits, atomic.LoadUint64(&s.census.CapFull)
	if full-now > 4*(p.CapCredit+p.CapInterval) {
		atomic.CompareAndSwapUint64(&s.census.CapFull, full, now)
	} else if full-now > p.CapCredit>>flag[int](excess) {
		return false
	}
	atomic.AddUint64(&s.census.CapFull, p.CapInterval)
	return true
}
