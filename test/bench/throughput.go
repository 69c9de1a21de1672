package main

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"xdpntp/internal/client"
	"xdpntp/internal/ntp"
	"xdpntp/test/lab"
	"xdpntp/test/load"
)

type row struct {
	name   string
	server server
	// nts, if set, gives the server instead.
	nts   func(cert, key, state string) server
	shape load.Shape
	// versus names the chronyd row to compare with.
	versus string
	// unreleased means that the last release lacks the setting.
	unreleased bool
	// releaseOf is set in a row for the last release: it is this build's row of the same load.
	releaseOf *row

	wire      *lab.Wire
	load      *load.Load
	rates     []float64
	bad, lost uint64
}

const (
	reflector          = "bare reflector"
	chronydBasic       = "chronyd, basic"
	chronydInterleaved = "chronyd, interleaved"
	chronydNTS         = "chronyd, NTS"
)

func rows() []*row {
	interleaved := load.Shape{Interleaved: true}
	v5 := load.Shape{Replay: ntp.AppendDraft((&ntp.Association{Version: 5}).Request().Append(nil))}
	// The limits are high enough for every request to be answered, after all the work of judging it.
	limits := []string{"--rate-limit", "10000", "--rate-burst", "10000", "--allow", "198.18.0.0/15", "--allow", "2001:db8::/32", "--deny", "198.18.9.0/24"}
	return []*row{
		{name: reflector, server: nothing, shape: load.Shape{Reflected: true}},
		{name: chronydBasic, server: chronyd()},
		{name: "basic", server: xdpntp(), versus: chronydBasic},
		{name: "basic, IPv6", server: xdpntp(), shape: load.Shape{IPv6: true}, versus: chronydBasic},
		{name: "basic, NTPv5", server: xdpntp(), shape: v5, versus: chronydBasic},
		{name: "basic, generic XDP", server: xdpntp("--xdp-mode", "generic"), versus: chronydBasic},
		{name: "basic, UDP socket", server: xdpntp("--xdp-mode", "off"), versus: chronydBasic},
		{name: "basic, by the host's routes", server: xdpntp("--reply-path", "route"), versus: chronydBasic, unreleased: true},
		{name: "rules and limits", server: xdpntp(limits...), versus: chronydBasic},
		{name: "rules and limits, 1 thousand sources", server: xdpntp(limits...), shape: load.Shape{IPv6: true, Sources: 1e3}, versus: chronydBasic},
		{name: "rules and limits, 1 million sources", server: xdpntp(limits...), shape: load.Shape{IPv6: true, Sources: 1e6}, versus: chronydBasic},
		{name: "rules and limits, 10 million sources", server: xdpntp(limits...), shape: load.Shape{IPv6: true, Sources: 1e7}, versus: chronydBasic},
		{name: "100,000 rules", server: withManyRules, shape: load.Shape{IPv6: true, Sources: 1e5, Scattered: true}, versus: chronydBasic},
		{name: chronydInterleaved, server: chronyd(), shape: interleaved},
		{name: "interleaved", server: xdpntp(), shape: interleaved, versus: chronydInterleaved},
		{name: chronydNTS, nts: func(cert, key, _ string) server {
			return chronyd("ntsservercert "+cert, "ntsserverkey "+key, "ntsprocesses 0")
		}},
		{name: "NTS", versus: chronydNTS, nts: func(cert, key, state string) server {
			return xdpntp("--nts-cert", cert, "--nts-key", key, "--state-dir", state)
		}},
	}
}

func (b *bench) setUp(r *row, w *lab.Wire) {
	r.wire = w
	b.settingUpRelease = r.releaseOf != nil
	defer func() { b.settingUpRelease = false }()
	if r.nts == nil {
		r.load = load.New(w, r.shape)
		r.server(b, w)
		return
	}
	// A server keeps no state for NTS, so one request serves for all. The loop
	// cannot check an authenticator; a real client checks one first.
	cert, key := w.Certificate()
	r.nts(cert, key, b.Dir())(b, w)
	session := w.Session(cert, 4)
	w.Client.NTPWith(netip.AddrPortFrom(w.Server4, ntp.Port), client.Options{Version: 4, NTS: session}).Ask()
	request, err := session.Sign((&ntp.Association{Version: 4}).Request().Append(nil))
	b.Must(err)
	r.load = load.New(w, load.Shape{Replay: request})
}

// throughput measures the rows in turn, round after round, so that a slow spell
// of the machine falls on all of them.
func (b *bench) throughput() {
	rows := slices.DeleteFunc(rows(), func(r *row) bool { return !b.only.MatchString(r.name) })
	if len(rows) == 0 {
		return
	}
	if b.release {
		rows = withLastRelease(rows)
	}
	for _, r := range rows {
		b.setUp(r, b.Wire())
	}
	for range b.rounds {
		for _, r := range rows {
			r.rates = append(r.rates, b.measure(r, b.cpu))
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
		notes  string
	)
	for _, r := range rows {
		lines = append(lines, fmt.Sprintf("%s\t%.3f M\t%.3f–%.3f\t%.0f\t%s\t%s\t%d\t%d", r.name,
			medians[r.name]/1e6, slices.Min(r.rates)/1e6, slices.Max(r.rates)/1e6, 1e9/medians[r.name],
			ratio(r, r.versus, 1, " ×"), ratio(r, reflector, 100, "%"), r.bad, r.lost))
		if faults += r.bad + r.lost; r.shape.Interleaved && r.versus != "" && r.releaseOf == nil {
			c := r.wire.Server.Status().Interfaces[0].AFXDP
			notes = fmt.Sprintf("  %d of xdpntp's %d interleaved replies got their own transmit timestamp.\n", min(c.Events["tx_stamp_software"], c.Responses.Interleaved.Total()), c.Responses.Interleaved.Total())
		}
	}
	table(fmt.Sprintf("Replies a second on one core, load included: median of %d × %s, %d requests in flight", b.rounds, b.window, load.MaxInFlight),
		"server\treplies/s\trange\tns each\tto chronyd\tof reflector\tbad\tlost", lines)
	fmt.Print(notes)
	if b.release {
		compareWithRelease(rows)
	}
	if faults > 0 {
		b.Must(errors.New("replies were bad or lost"))
	}
}

// measure returns a row's replies a second, and notes its faults.
func (b *bench) measure(r *row, cpus ...int) (rate float64) {
	const warmUp, slack = 100 * time.Millisecond, 10 * time.Second
	total := r.load.Run(cpus, b.window+slack, func() {
		time.Sleep(warmUp)
		before, start := r.load.Tally(), time.Now()
		time.Sleep(b.window)
		got, elapsed := r.load.Tally().Sub(before), time.Since(start)
		replies := got.Basic
		if r.shape.Interleaved {
			replies = got.Interleaved
		}
		rate = float64(replies) / elapsed.Seconds()
	})
	r.bad, r.lost = r.bad+total.Bad, r.lost+total.Lost
	return rate
}
