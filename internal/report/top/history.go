package top

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"xdpntp/maps"
)

// Path is where a daemon answers a Question.
const Path = "/top"

// Grouping says what counts as one sender.
type Grouping int

// The groupings.
const (
	// ByClient is as the rate limit has it.
	ByClient Grouping = iota
	// ByNetwork is by /24 and /48.
	ByNetwork
	groupings
)

var groupingNames = []string{"client", "network"}

// ParseGrouping reads one's name.
func ParseGrouping(name string) (Grouping, error) {
	by := slices.Index(groupingNames, name)
	if by < 0 {
		return 0, fmt.Errorf("group by client or network, not %q", name)
	}
	return Grouping(by), nil
}

func (by Grouping) groupOf(client netip.Addr) netip.Addr {
	return by.prefixOf(client, maps.Summary{Prefix4: 32, Prefix6: 128}).Masked().Addr()
}

func (by Grouping) prefixOf(address netip.Addr, policy maps.Summary) netip.Prefix {
	bits, network := policy.Prefix6, 48
	if address.Is4() {
		bits, network = policy.Prefix4, 24
	}
	if by == ByNetwork {
		bits = min(bits, network)
	}
	return netip.PrefixFrom(address, bits)
}

// Question is what to ask a Record.
type Question struct {
	Since time.Duration
	By    Grouping
	Limit int
}

// MaxLimit is the most senders that can be asked for.
const MaxLimit = 1000

// Check says what is out of range.
func (q Question) Check() error {
	if q.Since <= 0 || q.Since > MaxSince || q.Limit < 1 || q.Limit > MaxLimit {
		return fmt.Errorf("ask for up to 7d, and for 1 to %d senders", MaxLimit)
	}
	return nil
}

// Encode gives the question as a URL's query.
func (q Question) Encode() string {
	return url.Values{"since": {q.Since.String()}, "by": {groupingNames[q.By]}, "limit": {strconv.Itoa(q.Limit)}}.Encode()
}

// ParseQuestion undoes Encode. What is left out is the last hour's 20 heaviest clients.
func ParseQuestion(query url.Values) (Question, error) {
	since, err1 := time.ParseDuration(cmp.Or(query.Get("since"), "1h"))
	by, err2 := ParseGrouping(cmp.Or(query.Get("by"), "client"))
	limit, err3 := strconv.Atoi(cmp.Or(query.Get("limit"), "20"))
	q := Question{since, by, limit}
	return q, cmp.Or(errors.Join(err1, err2, err3), q.Check())
}

// History is the heaviest senders of some time. Its JSON form is a stable interface.
type History struct {
	// From is the start of the minute or hour that was asked for, or when the daemon started.
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
	// Requests is everyone's.
	Requests uint64   `json:"requests"`
	Clients  []Sender `json:"clients"`
}

// Sender is a client or a network.
type Sender struct {
	Address  netip.Addr   `json:"address"`
	Prefix   netip.Prefix `json:"prefix"`
	Requests uint64       `json:"requests"`
	// Replies is how many of those the rules and limits let in.
	Replies uint64 `json:"replies"`
	// Peak is the most in one second.
	Peak  uint32    `json:"peak_per_second"`
	First time.Time `json:"first_seen"`
	Last  time.Time `json:"last_seen"`
	// Samples is how many requests the figures rest on.
	Samples uint32 `json:"samples"`
}

// Text renders the history for a person.
func (h *History) Text() string {
	const layout = "Jan 02 15:04:05"
	width := len("CLIENT")
	for _, s := range h.Clients {
		width = max(width, len(nameOf(s.Prefix)))
	}
	lines := []string{
		fmt.Sprintf("%d requests from %s to %s UTC", h.Requests, h.From.UTC().Format(layout), h.To.UTC().Format(layout)),
		"The figures come from samples: 100 samples are good to about 10%, and 10 to 30%.", "",
		fmt.Sprintf("%-*s %10s %10s %8s %7s  %-15s  %s", width, "CLIENT", "REQUESTS", "REPLIES", "PEAK/S", "SAMPLES", "FIRST SEEN", "LAST SEEN"),
	}
	for _, s := range h.Clients {
		lines = append(lines, fmt.Sprintf("%-*s %10d %10d %8d %7d  %s  %s", width, nameOf(s.Prefix),
			s.Requests, s.Replies, s.Peak, s.Samples, s.First.Format(layout), s.Last.Format(layout)))
	}
	return strings.Join(lines, "\n")
}
