package main

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"xdpntp/test/load"
)

// openLoop offers each server the same rates of interleaved requests, whatever it answers.
func (b *bench) openLoop() {
	servers := []contender{{"chronyd", chronyd("")}, {"trixie's chronyd", chronyd("trixie")}, {"xdpntp", xdpntp()}, {"xdpntp, by XDP", xdpntp("--interleaved", "xdp")}}
	var limit float64
	for _, s := range servers[:2] {
		r := &row{server: s.start, shape: load.Shape{Interleaved: true}}
		b.setUp(r, b.Wire())
		limit = max(limit, quantile([]float64{b.measure(r, b.cpu), b.measure(r, b.cpu), b.measure(r, b.cpu)}, 0.5))
	}
	rates := []float64{1e3, 1e4, 1e5, 1e6, 10 * limit, 6e6}
	slices.Sort(rates)
	var lines []string
	for _, rate := range rates {
		for _, s := range servers {
			lines = append(lines, fmt.Sprintf("%.0f\t%s\t%s", rate, s.name, b.offer(s.start, rate)))
		}
	}
	table(fmt.Sprintf("An open loop of interleaved requests; chronyd's limit in a closed one is %.0f a second", limit),
		"offered/s\tserver\tsent/s\tlost\tinterleaved, of replies\tmedian error\t99% error", lines)
}

func (b *bench) offer(start server, rate float64) string {
	const warmUp, span, drain = 300 * time.Millisecond, time.Second, 100 * time.Millisecond
	w := b.Wire()
	// Each client asks twenty times a second, or more often if the addresses run out.
	loop := load.New(w, load.Shape{Open: true, Interleaved: true, Sources: uint32(min(rate/20, 1<<16))})
	likeANIC(w)
	defer start(b, w).Stop()
	loop.Offer(b.cpu, min(rate, 2e5), 4*warmUp)
	loop.Offer(b.cpu, rate, warmUp)
	time.Sleep(drain)

	p := &probe{interleaved: true, client: w.Client.NTP(w.Server4, true)}
	var probing sync.WaitGroup
	probing.Go(func() {
		for deadline := time.Now().Add(span - drain); time.Now().Before(deadline); time.Sleep(2 * time.Millisecond) {
			p.try()
		}
	})
	before := loop.Tally()
	sent := float64(loop.Offer(b.cpu, rate, span))
	probing.Wait()
	time.Sleep(drain)
	got := loop.Tally().Sub(before)
	replies := float64(got.Basic + got.Interleaved)
	return fmt.Sprintf("%.0f\t%.2f%%\t%.2f%%\t%s\t%s", sent/span.Seconds(), 100*max(1-replies/sent, 0),
		100*float64(got.Interleaved)/max(replies, 1), micros(p.offsets, 0.5), micros(p.offsets, 0.99))
}
