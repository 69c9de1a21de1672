package xdp_test

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"

	"xdpntp/internal/bpf"
	"xdpntp/maps"
)

// follow has the rig run the program that follows StagePolicy.
func (r *rig) follow(policy maps.Policy) {
	var err error
	r.program.Close()
	r.program, err = r.LoadForm(maps.Form{TC: atTC})
	r.must(err)
	r.change(policy.Compile())
}

func (r *rig) change(gate *maps.Gate) {
	commit, err := r.StagePolicy(gate)
	r.must(err)
	commit()
}

// manyPrefixes are too many for the policy itself to hold, and cover no client of these tests.
func manyPrefixes(count int) (prefixes []netip.Prefix) {
	for n := range count {
		prefixes = append(prefixes, netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, byte(100 + n>>7), byte(2 * n)}), 32))
	}
	return prefixes
}

func TestAPolicyChangesWhole(t *testing.T) {
	// Each serves the client. The tree of one, with the depth or the first verdict
	// of another, does not.
	client := netip.PrefixFrom(client4, 32)
	policies := []maps.Policy{
		{Deny: manyPrefixes(300)},
		{Allow: append(manyPrefixes(1000), client)},
		{Allow: []netip.Prefix{client}},
	}
	r := newRig(t)
	r.follow(policies[0])
	var (
		done  atomic.Bool
		asker sync.WaitGroup
	)
	asker.Go(func() {
		for frame := requestFrom(client4).Frame(); !done.Load(); {
			verdict, _, err := r.program.Test(frame)
			if err != nil || asXDP(verdict) != tx {
				t.Errorf("verdict %d, error %v", verdict, err)
				return
			}
		}
	})
	for turn := range 30 {
		r.change(policies[turn%len(policies)].Compile())
	}
	done.Store(true)
	asker.Wait()
}

func TestAStagedPolicyWaitsAndAnIdleProgramPasses(t *testing.T) {
	r := newRig(t)
	r.follow(maps.Policy{})
	frame := requestFrom(client4).Frame()
	commit, err := r.StagePolicy((&maps.Policy{Deny: append(manyPrefixes(300), netip.PrefixFrom(client4, 32))}).Compile())
	r.must(err)
	if got := r.run(frame); got.verdict != tx {
		t.Errorf("a staged policy is in force: verdict %d", got.verdict)
	}
	commit()
	if got := r.run(frame); got.reason != bpf.Denied {
		t.Errorf("a committed policy is not in force: verdict %d", got.verdict)
	}

	r.must(r.MakeIdle())
	toPortZero := requestFrom(client4)
	toPortZero.To = netip.AddrPortFrom(server4, 0)
	for _, frame := range [][]byte{frame, toPortZero.Frame()} {
		if got := r.run(frame); got.reason != bpf.NotNTP || !r.Idle() {
			t.Errorf("an idle program's verdict is %d", got.verdict)
		}
	}
}
