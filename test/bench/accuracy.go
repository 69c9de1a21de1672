package main

import (
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/test/lab"
	"xdpntp/test/load"
)

// probe is a client whose clock is the server's, so that any offset is error.
type probe struct {
	name            string
	interleaved     bool
	client          lab.Client
	offsets, delays []time.Duration
}

func (p *probe) ask() {
	if m := p.client.Ask(); m.Interleaved == p.interleaved {
		p.offsets, p.delays = append(p.offsets, m.Offset().Abs()), append(p.delays, m.Delay())
	}
}

func (p *probe) row() string {
	micros := func(values []time.Duration, fraction float64) string {
		if len(values) == 0 {
			return "no replies"
		}
		return fmt.Sprintf("%.2f µs", float64(quantile(values, fraction))/1e3)
	}
	return fmt.Sprintf("%s\t%s\t%s\t%s\t%s", p.name, micros(p.offsets, 0.5), micros(p.offsets, 0.99), micros(p.delays, 0.5), micros(p.delays, 0.99))
}

const probeHeader = "server\tmedian error\t99% error\tmedian delay\t99% delay"

// likeANIC has both ends receive as NICs do, by NAPI. Left alone, a veth does
// that only toward an XDP program, and the longer way in than out would read as
// the server's error.
func likeANIC(w *lab.Wire) {
	for _, h := range []*lab.Host{w.Server, w.Client} {
		h.SetFeature(w.Name, "rx-gro", true)
		for _, feature := range []string{"tx-tcp-segmentation", "tx-tcp6-segmentation", "tx-tcp-ecn-segmentation", "tx-tcp-mangleid-segmentation"} {
			h.SetFeature(w.Name, feature, false)
		}
	}
}

var contenders = []struct {
	name  string
	start server
}{{"chronyd", chronyd()}, {"xdpntp", xdpntp()}}

func (b *bench) accuracy() {
	const turns, perTurn, pause = 20, 100, 200 * time.Microsecond
	var probes []*probe
	for _, mode := range []string{"basic", "interleaved", "interleaved, veth left alone"} {
		for _, s := range contenders {
			w := b.Wire()
			if !strings.HasSuffix(mode, "alone") {
				likeANIC(w)
			}
			s.start(b, w)
			p := &probe{name: s.name + ", " + mode, interleaved: mode != "basic"}
			p.client = w.Client.NTP(w.Server4, p.interleaved)
			probes = append(probes, p)
		}
	}
	b.Host().Do(func() error {
		err := unix.SchedSetaffinity(0, lab.OneCPU(b.cpu))
		for range turns {
			for _, p := range probes {
				for range perTurn {
					p.ask()
					_ = unix.Nanosleep(&unix.Timespec{Nsec: int64(pause)}, nil) // a signal only shortens it
				}
			}
		}
		return err
	})
	var lines []string
	for _, p := range probes {
		lines = append(lines, p.row())
	}
	table(fmt.Sprintf("A lone client with kernel timestamps and the server's own clock: %d exchanges", turns*perTurn), probeHeader, lines)
}

// underLoad has a polite client on the other core while the load has the server's.
func (b *bench) underLoad() {
	const exchanges = 1000
	var lines []string
	for _, mode := range []string{"basic", "interleaved"} {
		for _, s := range contenders {
			w := b.Wire()
			flood := load.New(w, load.Shape{})
			s.start(b, w)
			p := &probe{name: s.name + ", " + mode, interleaved: mode != "basic"}
			p.client = w.Client.NTP(w.Server4, p.interleaved)
			flood.Run([]int{b.cpu}, time.Minute, func() {
				for deadline := time.Now().Add(5 * time.Second); len(p.offsets) < exchanges && time.Now().Before(deadline); time.Sleep(time.Millisecond) {
					p.ask()
				}
			})
			lines = append(lines, p.row())
		}
	}
	table("The same client while basic requests fill the server's core", probeHeader, lines)
}
