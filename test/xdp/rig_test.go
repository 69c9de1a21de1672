// Package xdp_test runs the real program, as the verifier and the JIT left it, on
// frames of the tests' making. XDPNTP_MODE=tc chooses its form for the tc hook.
package xdp_test

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"xdpntp/internal/bpf"
	"xdpntp/internal/clock"
	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/maps"
	"xdpntp/test/lab"
	"xdpntp/test/seeded"
)

func TestMain(m *testing.M) {
	lab.Isolate()
	seeded.Checks(5000)
	os.Exit(m.Run())
}

// XDP's verdicts.
const (
	drop = 1
	pass = 2
	tx   = 3
)

var verdictNames = map[uint32]string{drop: "drop", pass: "pass", tx: "reply"}

var (
	ourMAC    = net.HardwareAddr{2, 0, 0, 0, 0, 1}
	clientMAC = net.HardwareAddr{2, 0, 0, 0, 0, 2}
	bridgeMAC = net.HardwareAddr{2, 0, 0, 0, 0, 3}

	server4   = netip.MustParseAddr("198.18.0.1")
	server6   = netip.MustParseAddr("2001:db8::1")
	onBridge  = netip.MustParseAddr("198.18.1.1")
	onVLAN    = netip.MustParseAddr("198.18.2.1")
	broadcast = netip.MustParseAddr("198.18.0.255")
	client4   = netip.MustParseAddr("198.19.0.2")
	client6   = netip.MustParseAddr("2001:db8:1::2")

	addresses = []maps.Address{
		{Addr: server4, MAC: ourMAC, Broadcast: broadcast},
		{Addr: server6, MAC: ourMAC},
		{Addr: onBridge, MAC: bridgeMAC},
		{Addr: onVLAN, MAC: ourMAC, OnVLAN: true},
	}
)

type rig struct {
	*maps.Set
	must    func(error)
	program *ebpf.Program
}

func newRig(t *testing.T) *rig {
	r := &rig{must: lab.New(t).Must}
	var err error
	r.Set, err = maps.New(sizes, nil)
	r.must(err)
	t.Cleanup(func() { r.program.Close(); r.Close() })
	r.load(maps.Policy{})
	r.must(r.SetAddresses(ourMAC, addresses))
	r.PublishClock(goodClock())
	return r
}

// sizes are small enough for the tables to fill.
var sizes = maps.Sizes{Clients: 32 * bpf.BucketWays}

// load has the verifier take the program with a policy.
func (r *rig) load(policy maps.Policy) *maps.Gate {
	var err error
	r.program.Close()
	gate := policy.Compile()
	if !atTC {
		r.program, err = r.Load(gate, 0)
		r.must(err)
		return gate
	}
	commit, err := r.StagePolicy(gate)
	r.must(err)
	commit()
	r.program, err = r.LoadForm(maps.Form{TC: true})
	r.must(err)
	return gate
}

var atTC = lab.DefaultMode() == "tc"

// asXDP translates a verdict of the program's.
func asXDP(verdict uint32) uint32 {
	const next, shot, redirect = 1<<32 - 1, 2, 7
	if !atTC {
		return verdict
	}
	return map[uint32]uint32{next: pass, shot: drop, redirect: tx}[verdict]
}

// goodClock serves the system clock at stratum 2.
func goodClock() *ntp.Clock {
	now := sysclock.Now()
	c := clock.Unsynchronised(now)
	c.Leap, c.Stratum, c.ReferenceId = 0, 2, 0xc6120009
	c.RootDelay, c.RootDispersion = 1<<24, 1<<22
	c.ExpiresTaiNs = uint64(now.TAI.Add(time.Hour))
	return &c
}

type result struct {
	verdict uint32
	frame   []byte
	// reason is what was counted for a pass or a drop.
	reason        bpf.Reason
	before, after sysclock.Instant
}

// run also checks that the packet was counted exactly once.
func (r *rig) run(frame []byte) result {
	counted, _, err := r.Counters()
	r.must(err)
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256)}
	res := result{before: sysclock.Now()}
	res.verdict, err = r.program.Run(&options)
	res.after, res.frame, res.verdict = sysclock.Now(), options.DataOut, asXDP(res.verdict)
	r.must(err)

	now, _, err := r.Counters()
	r.must(err)
	steps := map[uint32]uint64{}
	for reason := range bpf.ReasonNames {
		passed, dropped := now.Passed[reason]-counted.Passed[reason], now.Dropped[reason]-counted.Dropped[reason]
		steps[pass], steps[drop] = steps[pass]+passed, steps[drop]+dropped
		if passed+dropped > 0 {
			res.reason = reason
		}
	}
	for mode := range now.Replies {
		for family := range now.Replies[mode] {
			steps[tx] += now.Replies[mode][family] - counted.Replies[mode][family]
		}
	}
	if steps[res.verdict] != 1 || steps[pass]+steps[drop]+steps[tx] != 1 {
		r.must(fmt.Errorf("verdict %d was counted as %v", res.verdict, steps))
	}
	return res
}

// ask sends a request that must be answered, and returns the reply.
func (r *rig) ask(request ntp.Header) (reply ntp.Header) {
	p := packet(server4, request.Append(nil))
	res := r.run(p.Frame())
	if res.verdict != tx {
		r.must(fmt.Errorf("no reply: %s", bpf.ReasonNames[res.reason]))
	}
	reply.Decode(res.frame[p.UDPOffset()+8:])
	return reply
}

func packet(to netip.Addr, payload []byte) lab.Packet {
	from := client6
	if to.Is4() {
		from = client4
	}
	return lab.Packet{
		FromMAC: clientMAC, ToMAC: ourMAC, Payload: payload,
		From: netip.AddrPortFrom(from, 40123), To: netip.AddrPortFrom(to, ntp.Port),
	}
}

var plainRequest = ntp.Header{Version: 4, Mode: ntp.ModeClient, Transmit: 0x0123456789abcdef}
