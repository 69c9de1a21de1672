package status

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"xdpntp/internal/bpf"
	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/host/hostaddr"
	"xdpntp/internal/host/sock"
	"xdpntp/internal/places"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/loader"
	xdpmaps "xdpntp/maps"
)

// Requests show something only if there are so many, from so many clients.
const (
	leastRequests = 10
	leastClients  = 3
)

// evidence is what has lately become of the requests on one path.
type evidence struct {
	replied  bool
	failures []failure
}

// failure is one client's requests that got no time from us.
type failure struct {
	cause    cause
	requests int
}

// cause is why, by the counter that shows it, and what to do.
type cause struct {
	counter, advice string
	// excused means that the operator's rules are the cause, or that a stranger may be.
	excused bool
	// passed means that the host got the requests.
	passed bool
}

var (
	unlisted = cause{"not_local", "`address` leaves out the address that they ask, or it is new; add it, or run `xdpntp attach` again", true, true}
	stale    = cause{"not_local", "the host's addresses or interfaces have changed since the program was told of them; run `xdpntp serve`, or `attach` again", false, true}

	causes = map[bpf.Reason]cause{
		bpf.Denied:        {"denied", "the access rules refuse them; with any `allow` rule, nobody else is served, and `xdpntp access ADDRESS` names the rule", true, false},
		bpf.RateLimited:   {"rate_limited", "they are over `rate-limit`; raise it, or `rate-leak`", true, false},
		bpf.OverCap:       {"over_cap", "they are over `max-replies`; raise it", true, false},
		bpf.VLANStripped:  {"vlan_stripped", "the card may have taken off their VLAN tags; set `xdp-mode` to auto or tc", false, true},
		bpf.ClockExpired:  {"clock_expired", "nothing renews the program's view of the time; run `xdpntp serve`, or `attach` again", false, true},
		bpf.ClockStepped:  {"clock_stepped", "the clock has been stepped since the program was told the time; run `xdpntp serve`, or `attach` again", false, true},
		bpf.ByRoute:       {"by_route", "with `reply-path = \"route\"` only a worker can answer, and there is none; run `xdpntp serve`", false, true},
		bpf.NeedsWorker:   {"needs_worker", "only a worker can answer them, and there is none; run `xdpntp serve`", false, true},
		bpf.Authenticated: {"needs_worker", "only a worker can answer them, and there is none; run `xdpntp serve`", false, false},
		bpf.SendFailed:    {"send_failed", "their replies cannot be sent; look at the routes, the output firewall and the link, unless their addresses are forged", true, false},
	}
)

// weigh reads a path's misses, unless it has replied. explain gives a miss's cause, and whether it counts.
func weigh(misses *xdpmaps.Misses, explain func(xdpmaps.Miss) (cause, bool), counters ...*bpf.Counters) (e evidence) {
	now := sysclock.Now().TAI
	for _, c := range counters {
		e.replied = e.replied || xdpmaps.Lately(ntp.TAI(c.Events[bpf.LastReply]), now)
	}
	if e.replied {
		return e
	}
	for _, miss := range misses.Recent(now) {
		if why, counts := explain(miss); counts {
			e.failures = append(e.failures, failure{why, miss.Count})
		}
	}
	return e
}

func causeOf(miss xdpmaps.Miss) (cause, bool) {
	why, known := causes[miss.Reason]
	return why, known
}

// DescribeSocket reads what the UDP socket has counted.
func DescribeSocket(port uint16, counters *bpf.Counters, misses *xdpmaps.Misses) *Socket {
	explain := func(miss xdpmaps.Miss) (cause, bool) {
		if miss.Reason == bpf.NotLocal {
			return unlisted, true
		}
		return causeOf(miss)
	}
	return &Socket{Port: port, Counters: DescribeCounters(counters), evidence: weigh(misses, explain, counters)}
}

// explainer judges an interface's misses. It counts none that a stranger could bring about on a good server.
type explainer struct {
	attachment *loader.Attachment
	iface      *Interface
	restricted bool
	// lacking has, for each place that Linux has, why the program does not answer there, or the zero cause. It is nil until it is needed.
	lacking map[spot]cause
}

type spot struct {
	address netip.Addr
	vlan    xdpmaps.VLAN
}

func (x *explainer) explain(miss xdpmaps.Miss) (cause, bool) {
	switch miss.Reason {
	case bpf.NotLocal:
		if x.lacking == nil {
			x.findLacking()
		}
		why := x.lacking[spot{miss.Address, miss.VLAN}]
		return why, why == unlisted || why == stale && !x.iface.Daemon // which keeps the table as it should be
	case bpf.NeedsWorker, bpf.Authenticated, bpf.ByRoute:
		// A flood, or an oversized frame, can have the same effect.
		return causes[miss.Reason], x.iface.Workers == 0 || x.iface.MissingWorkers > 0
	case bpf.ClockExpired, bpf.ClockStepped:
		return causes[miss.Reason], x.iface.Clock.State != Synchronised
	}
	return causeOf(miss)
}

func (x *explainer) findLacking() {
	x.lacking = make(map[spot]cause)
	host, err := hostaddr.Read()
	if err != nil {
		return
	}
	a := x.attachment
	balanced := host.Balanced(a.Maps.Port())
	scope := places.Scope{Host: host, Unattended: !x.iface.Daemon, Serves: func(addr netip.Addr) bool { return !balanced[addr] }}
	for place := range scope.Of(a.Ifindex, a.Mode) {
		at := spot{place.Addr, place.VLAN}
		if _, seen := x.lacking[at]; !seen {
			x.lacking[at] = x.whyLacking(place)
		}
		if len(x.lacking) >= xdpmaps.MaxPlaces {
			return
		}
	}
}

func (x *explainer) whyLacking(place xdpmaps.Place) cause {
	switch listed, current := x.attachment.Maps.HasPlace(place); {
	case current:
		return cause{}
	case !listed && x.restricted:
		return unlisted
	}
	return stale
}

// weighRequests says what is wrong if requests have come and none has got synchronised time. It returns at most one of the two.
func (r *Report) weighRequests() (problem, warning string) {
	var (
		failures []failure
		port     uint16
	)
	if r.Socket != nil {
		failures = slices.Clone(r.Socket.evidence.failures)
	}
	socketReplied := r.Socket != nil && r.Socket.evidence.replied
	socketSaw := len(failures) > 0
	for _, i := range r.own() {
		if i.evidence.replied && i.Clock.State == Synchronised {
			return "", ""
		}
		if i.evidence.replied {
			problem = fmt.Sprintf("the replies on %s are unsynchronised: %s", i.Name, i.Clock.Detail)
		}
		port = i.Port
		for _, f := range i.evidence.failures {
			if !f.cause.passed || !socketSaw { // else the socket tells what became of them
				failures = append(failures, f)
			}
		}
	}
	if problem != "" || socketReplied || describeFailures(failures) == "" {
		return problem, ""
	}
	// What becomes of a request between the program and a listener is up to the firewall, and to what was sent.
	hasListener := r.Socket != nil || sock.UDPPortOpen(port)
	inexcusable := slices.DeleteFunc(slices.Clone(failures), func(f failure) bool { return f.cause.excused || f.cause.passed && hasListener })
	problem = describeFailures(inexcusable)
	if problem != "" {
		return problem, ""
	}
	warning = describeFailures(failures)
	switch {
	case !hasListener || socketSaw || !commonest(failures).passed:
	case r.Socket == nil:
		warning += "; meanwhile they pass to the time daemon"
	default:
		warning += "; they pass to the host, and do not reach our socket, so look at the input firewall too"
	}
	return "", warning
}

// describeFailures returns "" if there are too few.
func describeFailures(failures []failure) string {
	requests := 0
	for _, f := range failures {
		requests += f.requests
	}
	if len(failures) < leastClients || requests < leastRequests {
		return ""
	}
	why := commonest(failures)
	return fmt.Sprintf("no client has got time from xdpntp in the last %s, though %d or more asked (%s): %s", xdpmaps.MissMemory, len(failures), why.counter, why.advice)
}

func commonest(failures []failure) cause {
	requests := make(map[cause]int)
	for _, f := range failures {
		requests[f.cause] += f.requests
	}
	return slices.MaxFunc(slices.Collect(maps.Keys(requests)), func(a, b cause) int { return requests[a] - requests[b] })
}
