package main

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/test/lab"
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

func (b *bench) accuracy() {
	const turns, perTurn, pause = 20, 100, 200 * time.Microsecond
	var probes []*probe
	for _, mode := range []string{"basic", "interleaved"} {
		for _, s := range []struct {
			name  string
			start server
		}{{"chronyd", chronyd()}, {"xdpntp", xdpntp()}} {
			w := b.Wire()
			s.start(b, w)
			p := &probe{name: s.name + ", " + mode, interleaved: mode == "interleaved"}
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
