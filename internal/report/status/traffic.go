package status

import (
	"fmt"
	"time"
)

// Totals is what all paths have counted. Plain packets are 90 bytes in an Ethernet frame with IPv4, and 110 with IPv6.
type Totals struct {
	Packets uint64
	Replies Families
}

// Totals adds the paths up.
func (r *Report) Totals() (t Totals) {
	all := []*Counters{r.Filter}
	if r.Socket != nil {
		all = append(all, &r.Socket.Counters)
	}
	for _, i := range r.own() {
		all = append(all, &i.XDP, &i.AFXDP)
	}
	for _, c := range all {
		if c == nil {
			continue
		}
		for _, modes := range c.Arrivals {
			for _, count := range modes {
				t.Packets += count
			}
		}
		t.Replies.IPv4 += c.Responses.Basic.IPv4 + c.Responses.Interleaved.IPv4
		t.Replies.IPv6 += c.Responses.Basic.IPv6 + c.Responses.Interleaved.IPv6
	}
	return t
}

// Traffic is what 30 days at the present rate come to, if every packet is a plain one.
type Traffic struct {
	In  float64 `json:"in_bytes"`
	Out float64 `json:"out_bytes"`
}

// Since returns the requests a second, and the month's traffic, from some earlier totals to these.
func (t Totals) Since(earlier Totals, elapsed time.Duration) (rate float64, month Traffic) {
	const (
		bytes4, bytes6 = 90, 110
		secondsInMonth = 30 * 24 * 3600
	)
	// An interface that goes takes its counts along.
	perSecond := func(now, then uint64) float64 { return float64(max(now, then)-then) / elapsed.Seconds() }
	rate = perSecond(t.Packets, earlier.Packets)
	replies4, replies6 := perSecond(t.Replies.IPv4, earlier.Replies.IPv4), perSecond(t.Replies.IPv6, earlier.Replies.IPv6)
	month.Out = (replies4*bytes4 + replies6*bytes6) * secondsInMonth
	month.In = month.Out + max(rate-replies4-replies6, 0)*bytes4*secondsInMonth
	return rate, month
}

func (t Traffic) text() string {
	return fmt.Sprintf("%s out and %s in, in a month at this rate", byteCount(t.Out), byteCount(t.In))
}

func byteCount(bytes float64) string {
	if bytes >= 1e12 {
		return fmt.Sprintf("%.2f TB", bytes/1e12)
	}
	return fmt.Sprintf("%.1f GB", bytes/1e9)
}
