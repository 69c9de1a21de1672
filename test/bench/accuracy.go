package main

import (
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/protocol/client"
	"xdpntp/test/lab"
)

// probe is a client whose clock is the server's, so that any offset is error.
type probe struct {
	name            string
	interleaved     bool
	client          lab.Client
	offsets, delays []time.Duration
}

func (p *probe) ask() { p.note(p.client.Ask()) }

// try is ask for a server that may not answer.
func (p *probe) try() {
	m, err := p.client.Try()
	if err == nil {
		p.note(m)
	}
}

func (p *probe) note(m client.Measurement) {
	if m.Interleaved == p.interleaved {
		p.offsets = append(p.offsets, m.Offset().Abs())
		p.delays = append(p.delays, m.Delay())
	}
}

func micros(values []time.Duration, fraction float64) string {
	if len(values) == 0 {
		return "no replies"
	}
	return fmt.Sprintf("%.2f µs", float64(quantile(values, fraction))/1e3)
}

func (p *probe) row() string {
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

type contender struct {
	name  string
	start server
}

var contenders = []contender{{"chronyd", chronyd("")}, {"xdpntp", xdpntp()}, {"xdpntp, by XDP", xdpntp("--interleaved", "xdp")}}

// contendersIn leaves the last out of basic mode, where it is the one before.
func contendersIn(mode string) []contender {
	if mode == "basic" {
		return contenders[:2]
	}
	return contenders
}

func (b *bench) accuracy() {
	const turns, perTurn, pause = 20, 100, 200 * time.Microsecond
	var probes []*probe
	for _, mode := range []string{"basic", "interleaved", "interleaved, veth left alone"} {
		for _, s := range contendersIn(mode) {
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
