package maps

import (
	"math/rand/v2"
	"net/netip"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/maps/internal/limit"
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
	v.Excess = g.policy.RateInterval != 0 && !limit.WithinRate(&g.policy, s.buckets, hash, now)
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
	if g.policy.CapInterval != 0 && !limit.WithinCap(&g.policy, &s.census.CapFull, now, v.Excess) {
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
