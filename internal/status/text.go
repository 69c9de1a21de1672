package status

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"xdpntp/internal/clock"
	"xdpntp/internal/text"
)

// Text renders the report for a person.
func (r *Report) Text() string {
	var lines []string
	row := func(label, value string) {
		if value != "" {
			lines = append(lines, fmt.Sprintf("  %-11s %s", label, value))
		}
	}
	counters := func(path string, c *Counters) {
		row(path, fmt.Sprintf("%d basic and %d interleaved replies", c.Responses.Basic.Total(), c.Responses.Interleaved.Total()))
		row("  passed", list(c.Passed))
		row("  dropped", list(c.Dropped))
		row("  events", list(c.Events))
	}

	for _, i := range r.Interfaces {
		lines = append(lines, fmt.Sprintf("%s: %s XDP, port %d", i.Name, i.Mode, i.Port))
		row("why generic", i.ModeReason)
		row("process", i.process())
		if i.MissingWorkers > 0 {
			row("warning", fmt.Sprintf("%d queue(s) have no worker; the log says why", i.MissingWorkers))
		}
		if i.ZeroCopy > 0 {
			row("zero-copy", fmt.Sprintf("%d of the workers", i.ZeroCopy))
		}
		row("clock", i.Clock.Text())
		row("timestamps", fmt.Sprintf("receive: %s, transmit: %s, by %s", i.Timestamps.RX, i.Timestamps.TX, i.Timestamps.TXBy))
		counters("xdp", &i.XDP)
		counters("afxdp", &i.AFXDP)
	}
	if r.Socket != nil && r.Clock != nil {
		lines = append(lines, fmt.Sprintf("UDP socket: port %d", r.Socket.Port))
		row("clock", r.Clock.Text())
		counters("socket", &r.Socket.Counters)
	}
	if r.Filter != nil && len(r.Filter.Dropped) > 0 {
		lines = append(lines, "filter in front of the time daemon")
		row("dropped", list(r.Filter.Dropped))
	}
	for _, p := range r.Peers {
		lines = append(lines, "peer "+p.Address)
		row("measurement", p.Measurement.text())
		row("sent", fmt.Sprint(p.Sent))
		row("received", list(p.Received))
	}
	if r.Keys > 0 {
		lines = append(lines, fmt.Sprintf("symmetric keys: %d", r.Keys))
	}
	if r.NTS != nil {
		lines = append(lines, fmt.Sprintf("NTS: TCP port %d, with a certificate until %s", r.NTS.Port, r.NTS.CertificateExpires.Format(time.DateOnly)))
		row("connections", list(r.NTS.Connections))
	}
	if len(lines) == 0 {
		lines = append(lines, "not attached to any interface (looked in "+r.PinDir+")")
	} else {
		lines = append(lines, fmt.Sprintf("about %.0f clients in the last minute or two", r.Clients))
	}
	for i := range lines {
		lines[i] = text.Line(lines[i])
	}
	return strings.Join(lines, "\n") + "\n"
}

func (i *Interface) process() string {
	switch {
	case i.Idle:
		return "none; XDP passes every packet, and stays attached only to spare the NIC's PTP clock"
	case !i.Daemon:
		return "none; XDP answers everything"
	case i.Persistent:
		return fmt.Sprintf("daemon with %d worker(s); the program stays when it exits", i.Workers)
	}
	return fmt.Sprintf("daemon with %d worker(s); the program goes when it exits", i.Workers)
}

// Text renders the state for a person.
func (c *Clock) Text() string {
	age := fmt.Sprintf("read %s ago", duration(c.Age))
	switch c.State {
	case Expired:
		return "expired, so requests pass to the host; " + age
	case Stepped:
		return "stepped since it was read, so requests pass to the host; " + age
	case Unsynchronised:
		if c.Condition == clock.Suspect {
			return fmt.Sprintf("suspect, so replies say unsynchronised: %s; %s", c.Detail, age)
		}
		return fmt.Sprintf("unsynchronised: %s; %s", c.Detail, age)
	}
	var note string
	if c.Reason != clock.Following.Name() {
		note = fmt.Sprintf("%s: %s; ", c.Condition, c.Detail)
	}
	return note + fmt.Sprintf("synchronised to %s, stratum %d, reference %s, leap %s, offset %+.9f s, root delay %.6f s, dispersion %.6f s; %s, good for %s",
		c.Source, c.Stratum, c.ReferenceID, c.Leap, c.Offset, c.RootDelay, c.RootDispersion, age, duration(c.ExpiresIn))
}

func duration(seconds float64) time.Duration {
	return time.Duration(seconds * 1e9).Round(100 * time.Millisecond)
}

func list(counts map[string]uint64) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%s %d", name, counts[name]))
	}
	return strings.Join(parts, ", ")
}
