package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"xdpntp/test/load"
)

type row struct {
	name   string
	server server
	shape  load.Shape
	// versus names the chronyd row to compare with.
	versus string

	load      *load.Load
	rates     []float64
	bad, lost uint64
}

const (
	reflector          = "bare reflector"
	chronydBasic       = "chronyd, basic"
	chronydInterleaved = "chronyd, interleaved"
)

func rows() []*row {
	interleaved := load.Shape{Interleaved: true}
	return []*row{
		{name: reflector, server: nothing, shape: load.Shape{Reflected: true}},
		{name: chronydBasic, server: chronyd()},
		{name: "xdpntp, basic", server: xdpntp(), versus: chronydBasic},
		{name: "xdpntp, basic, IPv6", server: xdpntp(), shape: load.Shape{IPv6: true}, versus: chronydBasic},
		{name: "xdpntp, basic, generic XDP", server: xdpntp("--xdp-mode", "generic"), versus: chronydBasic},
		{name: "xdpntp, basic, UDP socket", server: xdpntp("--xdp-mode", "off"), versus: chronydBasic},
		{name: chronydInterleaved, server: chronyd(), shape: interleaved},
		{name: "xdpntp, interleaved", server: xdpntp(), shape: interleaved, versus: chronydInterleaved},
	}
}

// throughput measures the rows in turn, round after round, so that a slow spell
// of the machine falls on all of them.
func (b *bench) throughput() {
	rows := slices.DeleteFunc(rows(), func(r *row) bool { return !b.only.MatchString(r.name) })
	if len(rows) == 0 {
		return
	}
	for _, r := range rows {
		w := b.Wire()
		r.load = load.New(w, r.shape)
		r.server(b, w)
	}
	for range b.rounds {
		for _, r := range rows {
			b.measure(r)
		}
	}

	medians := make(map[string]float64)
	for _, r := range rows {
		medians[r.name] = quantile(r.rates, 0.5)
	}
	ratio := func(r *row, other string, scale float64, unit string) string {
		if medians[other] == 0 {
			return ""
		}
		return fmt.Sprintf("%.1f%s", scale*medians[r.name]/medians[other], unit)
	}
	var (
		lines  []string
		faults uint64
	)
	for _, r := range rows {
		lines = append(lines, fmt.Sprintf("%s\t%.3f M\t%.3f–%.3f\t%.0f\t%s\t%s\t%d\t%d", r.name,
			medians[r.name]/1e6, slices.Min(r.rates)/1e6, slices.Max(r.rates)/1e6, 1e9/medians[r.name],
			ratio(r, r.versus, 1, " ×"), ratio(r, reflector, 100, "%"), r.bad, r.lost))
		faults += r.bad + r.lost
	}
	table(fmt.Sprintf("Replies a second on one core, load included: median of %d × %s, %d requests in flight", b.rounds, b.window, load.MaxInFlight),
		"server\treplies/s\trange\tns each\tto chronyd\tof reflector\tbad\tlost", lines)
	if faults > 0 {
		b.Must(errors.New("replies were bad or lost"))
	}
}

func (b *bench) measure(r *row) {
	const warmUp, slack = 200 * time.Millisecond, 10 * time.Second
	total := r.load.Run(b.cpu, b.window+slack, func() {
		time.Sleep(warmUp)
		before, start := r.load.Tally(), time.Now()
		time.Sleep(b.window)
		got, elapsed := r.load.Tally().Sub(before), time.Since(start)
		replies := got.Basic
		if r.shape.Interleaved {
			replies = got.Interleaved
		}
		r.rates = append(r.rates, float64(replies)/elapsed.Seconds())
	})
	r.bad, r.lost = r.bad+total.Bad, r.lost+total.Lost
}
