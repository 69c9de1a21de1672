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

// Admit does for the socket what the program does for an interface: it notes
// who is asking, and says why they are refused, or bpf.None. kiss asks for a
// kiss-o'-death in place of the time. bpf/admit.h is the C twin, and explains.
func (s *Shared) Admit(g *Gate, source netip.Addr, now ntp.TAI, counters *bpf.Counters) (why bpf.Reason, kiss bool) {
	hash := s.hash(g, source)
	s.countClient(hash, now)
	if !g.Allows(source) {
		return bpf.Denied, false
	}
	excess := g.policy.RateInterval != 0 && !s.withinRate(&g.policy, hash, now)
	if excess {
		luck := uint64(rand.Uint32())
		if luck >= g.policy.KissBelow {
			return bpf.RateLimited, false
		}
		if kiss = luck >= g.policy.LeakBelow; !kiss {
			counters.Count(bpf.Leaked)
		}
	}
	if g.policy.CapInterval != 0 && !s.withinCap(&g.policy, now, excess) {
		return bpf.OverCap, false
	}
	return bpf.None, kiss
}

func (s *Shared) hash(g *Gate, source netip.Addr) uint64 {
	mask, key := &g.policy.Mask6, &s.census.HashKey
	if source.Is4() {
		mask = &g.policy.Mask4
	}
	hash := key[4]
	for i, half := range addressKey(source).Halves {
		half &= mask.Halves[i]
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
