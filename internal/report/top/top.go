// Package top ranks clients by the XDP program's samples of their requests.
package top

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/maps"
)

// Report is one interval's traffic. Its JSON form is a stable interface.
type Report struct {
	Seconds float64 `json:"seconds"`
	// Rate is requests a second from everyone.
	Rate float64 `json:"requests_per_second"`
	// Distinct estimates the clients of the last minute or two.
	Distinct float64  `json:"distinct_clients"`
	Clients  []Client `json:"clients"`
}

// Client is one address, or the first of a prefix that counts as one client.
type Client struct {
	Address netip.Addr `json:"address"`
	// Prefix is all that counts as this client.
	Prefix  netip.Prefix `json:"prefix"`
	Rate    float64      `json:"requests_per_second"`
	Refused float64      `json:"refused_per_second"`
	// Samples is how many requests the rates rest on.
	Samples int `json:"samples"`
	// Version and Mode are the last sample's.
	Version uint8  `json:"version"`
	Mode    string `json:"mode"`
}

// Watch reports on the coming interval, or on as much of it as the context lasts.
func Watch(ctx context.Context, tables *maps.Set, interval time.Duration, by Grouping, limit int) *Report {
	start, read := time.Now(), tables.Sampled()
	clients := make(map[netip.Addr]Client)
	for left := interval; left > 0 && ctx.Err() == nil; left = interval - time.Since(start) {
		// Often enough to empty the ring when many CPUs fill it.
		time.Sleep(min(left, 20*time.Millisecond))
		upTo := tables.Sampled()
		for _, s := range tables.Samples(read, upTo) {
			group := by.groupOf(s.Client)
			c := clients[group]
			c.Address, c.Version, c.Mode = group, s.Version, ntp.Mode(s.Mode).String()
			c.Rate += float64(s.Weight)
			c.Samples++
			if s.Refused {
				c.Refused += float64(s.Weight)
			}
			clients[group] = c
		}
		read = upTo
	}

	r := &Report{Seconds: time.Since(start).Seconds(), Distinct: tables.Clients(sysclock.Now().TAI), Clients: []Client{}}
	policy, known := tables.InForce()
	if !known {
		policy.Prefix4, policy.Prefix6 = 32, 128
	}
	for _, c := range clients {
		c.Prefix = by.prefixOf(c.Address, policy)
		c.Rate, c.Refused = c.Rate/r.Seconds, c.Refused/r.Seconds
		r.Rate += c.Rate
		r.Clients = append(r.Clients, c)
	}
	slices.SortFunc(r.Clients, func(a, b Client) int { return cmp.Or(cmp.Compare(b.Rate, a.Rate), a.Address.Compare(b.Address)) })
	r.Clients = r.Clients[:min(len(r.Clients), limit)]
	return r
}

func nameOf(prefix netip.Prefix) string {
	if prefix.IsSingleIP() {
		return prefix.Addr().String()
	}
	return prefix.String()
}

// Text renders the report for a person, in up to so many lines and columns; 0 is any number.
func (r *Report) Text(rows, columns int) string {
	width := len("CLIENT")
	for _, c := range r.Clients {
		width = max(width, len(nameOf(c.Prefix)))
	}
	lines := []string{
		fmt.Sprintf("%.0f requests a second; about %.0f clients in the last minute or two", r.Rate, r.Distinct), "",
		fmt.Sprintf("%-*s %10s %10s %7s %s", width, "CLIENT", "REQUESTS/S", "REFUSED/S", "SAMPLES", "KIND"),
	}
	for _, c := range r.Clients {
		lines = append(lines, fmt.Sprintf("%-*s %10.1f %10.1f %7d v%d %s", width, nameOf(c.Prefix), c.Rate, c.Refused, c.Samples, c.Version, c.Mode))
	}
	lines = lines[:min(len(lines), cmp.Or(rows, len(lines)))]
	for i, line := range lines {
		lines[i] = line[:min(len(line), cmp.Or(columns, len(line)))]
	}
	return strings.Join(lines, "\n")
}
