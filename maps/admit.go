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
func (s *Shared) Judge(g *Gate, source netip.Addr, now ntp.TAI, counters *bpf.Counters) Verdict {
	hash := s.hashAddress(g.clientOf(source))
	s.countClient(hash, now)
	if !g.Allows(source) {
		return Verdict{Refusal: bpf.Denied}
	}
	var v Verdict
	withinRate := limit.WithinRate(&g.policy, s.buckets, hash, now)
	if !withinRate {
		v = s.judgeExcess(g, hash, now)
	}
	if v.Refusal != bpf.None {
		return v
	}
	if v.Excess && !v.Kiss {
		counters.Count(bpf.Leaked)
	}
	withinCap := limit.WithinCap(&g.policy, &s.census.CapFull, now, v.Excess)
	if !withinCap {
		return Verdict{Refusal: bpf.OverCap}
	}
	return v
}

func (s *Shared) judgeExcess(g *Gate, hash uint64, now ntp.TAI) Verdict {
	draw := uint64(rand.Uint32())
	answered := draw < g.policy.KissBelow && limit.WithinLeakLimit(&g.policy, s.buckets, hash, now)
	if !answered {
		return Verdict{Refusal: bpf.RateLimited}
	}
	return Verdict{Excess: true, Kiss: draw >= g.policy.LeakBelow}
}

// Admit is Judge, for a caller that serves no interleaved mode.
func (s *Shared) Admit(g *Gate, source netip.Addr, now ntp.TAI, counters *bpf.Counters) (why bpf.Reason, kiss bool) {
	v := s.Judge(g, source, now, counters)
	return v.Refusal, v.Kiss
}

// clientOf gives the sender as the limits group senders.
func (g *Gate) clientOf(source netip.Addr) bpf.Address {
	mask, client := &g.policy.Mask6, addressKey(source)
	if source.Is4() {
		mask = &g.policy.Mask4
	}
	for i := range client.Halves {
		client.Halves[i] &= mask.Halves[i]
	}
	return client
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
