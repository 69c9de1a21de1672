package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"xdpntp/internal/client"
	"xdpntp/internal/ntp"
)

// Exit codes of query.
const exitUnsynchronised = 3

type query struct {
	options           client.Options
	port              uint16
	count             int
	interval, timeout time.Duration
	ipv4, ipv6, json  bool
}

func queryCommand() *cobra.Command {
	var q query
	cmd := &cobra.Command{
		Use:   "query HOST[:PORT]",
		Short: "Ask an NTP server for the time",
		Long: `Ask an NTP server for the time, and print its offset from this host's clock and
the delay. The clock is not changed.

A server's first two replies to an interleaved client are basic.

Exit codes: 0 a synchronised reply came, 1 no reply, 2 bad usage, 3 the server is
unsynchronised.`,
		Example: "  xdpntp query 192.0.2.1\n  xdpntp query --interleaved --count 5 --json ntp.example.org",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return usageError(errors.New("name one server, as in `xdpntp query 192.0.2.1`"))
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if q.options.Interleaved && !cmd.Flags().Changed("count") {
				q.count = 4
			}
			if err := q.validate(); err != nil {
				return usageError(err)
			}
			return q.run(cmd, args[0])
		},
	}
	f := cmd.Flags()
	f.BoolVar(&q.options.Interleaved, "interleaved", false, "ask for interleaved mode (RFC 9769)")
	f.Uint8Var(&q.options.Version, "version", 4, "NTP version `N`, from 1 to 4")
	f.IntVarP(&q.count, "count", "c", 1, "send `N` requests; 4 if --interleaved")
	f.DurationVar(&q.interval, "interval", 2*time.Second, "time between requests")
	f.DurationVar(&q.timeout, "timeout", 2*time.Second, "time to wait for each reply")
	f.Uint16Var(&q.port, "port", ntp.Port, "the server's `PORT`, if HOST has none")
	f.BoolVarP(&q.ipv4, "ipv4", "4", false, "resolve HOST to an IPv4 address")
	f.BoolVarP(&q.ipv6, "ipv6", "6", false, "resolve HOST to an IPv6 address")
	f.BoolVar(&q.json, "json", false, "print each reply as a line of JSON")
	return cmd
}

func (q *query) validate() error {
	switch {
	case q.options.Version < 1 || q.options.Version > 4:
		return fmt.Errorf("--version: use 1 to 4, not %d", q.options.Version)
	case q.count < 1:
		return fmt.Errorf("--count: use 1 or more, not %d", q.count)
	case q.interval < 0 || q.timeout <= 0:
		return errors.New("--interval and --timeout must be positive")
	case q.port == 0:
		return errors.New("--port: use a number from 1 to 65535")
	case q.ipv4 && q.ipv6:
		return errors.New("use -4 or -6, not both")
	}
	return nil
}

func (q *query) network() string {
	switch {
	case q.ipv4:
		return "ip4"
	case q.ipv6:
		return "ip6"
	}
	return "ip"
}

func (q *query) run(cmd *cobra.Command, host string) error {
	ctx := cmd.Context()
	server, err := client.Resolve(ctx, q.network(), host, q.port)
	if err != nil {
		return err
	}
	c, err := client.Dial(server, q.options)
	if err != nil {
		return err
	}
	defer c.Close()

	var (
		answered, synchronised bool
		lastErr                error
	)
	for i := 0; i < q.count && (i == 0 || sleep(ctx, q.interval)); i++ {
		m, err := c.Query(ctx, q.timeout)
		if err != nil {
			if lastErr = fmt.Errorf("%s: %w", server, err); q.count > 1 && ctx.Err() == nil {
				fmt.Fprintln(cmd.ErrOrStderr(), lastErr)
			}
			continue
		}
		answered, synchronised = true, synchronised || m.Reply.Synchronised()
		if err := q.print(cmd, server, &m); err != nil {
			return err
		}
	}
	switch {
	case !answered:
		return lastErr
	case !synchronised:
		return exitError{fmt.Errorf("%s is not synchronised", server), exitUnsynchronised}
	}
	return nil
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// queryResult is a line of `query --json`.
type queryResult struct {
	Server         string    `json:"server"`
	Version        uint8     `json:"version"`
	Mode           string    `json:"mode"`
	Synchronised   bool      `json:"synchronised"`
	Time           time.Time `json:"time"`
	Offset         float64   `json:"offset_seconds"`
	Delay          float64   `json:"delay_seconds"`
	Stratum        uint8     `json:"stratum"`
	ReferenceID    string    `json:"reference_id"`
	Leap           string    `json:"leap"`
	Poll           int8      `json:"poll"`
	Precision      int8      `json:"precision"`
	RootDelay      float64   `json:"root_delay_seconds"`
	RootDispersion float64   `json:"root_dispersion_seconds"`
}

func (q *query) print(cmd *cobra.Command, server netip.AddrPort, m *client.Measurement) error {
	h := &m.Reply
	r := queryResult{
		Server: server.String(), Version: h.Version, Mode: "basic", Synchronised: h.Synchronised(),
		Time: h.Receive.Near(time.Now()).UTC(), Offset: m.Offset().Seconds(), Delay: m.Delay().Seconds(),
		Stratum: h.Stratum, ReferenceID: h.ReferenceID.Text(h.Stratum), Leap: h.Leap.String(), Poll: h.Poll, Precision: h.Precision,
		RootDelay: h.RootDelay.Duration().Seconds(), RootDispersion: h.RootDispersion.Duration().Seconds(),
	}
	if m.Interleaved {
		r.Mode = "interleaved"
	}
	if q.json {
		return json.NewEncoder(cmd.OutOrStdout()).Encode(r)
	}
	say(cmd, fmt.Sprintf("%s  v%d %-11s  offset %+.9f s  delay %.9f s  stratum %d  reference %s  leap %s",
		r.Server, r.Version, r.Mode, r.Offset, r.Delay, r.Stratum, r.ReferenceID, r.Leap))
	return nil
}
