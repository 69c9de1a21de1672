package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/spf13/cobra"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"xdpntp/internal/protocol/client"
)

// Exit codes of query.
const (
	exitUnsynchronised = 3
	exitKissed         = 4
	exitAuthentication = 5
)

func queryCommand() *cobra.Command {
	var q query
	cmd := &cobra.Command{
		Use:   "query HOST[:PORT]",
		Short: "Ask an NTP server for the time",
		Long: `Ask an NTP server for the time, and print its offset from this host's clock and
the delay. The clock is not changed.

In version 4, a server's first two replies to an interleaved client are basic.
With --listen, HOST is a group or a broadcast address to hear broadcasts at; with
--manycast, it is one to ask, and the first server to answer is asked from then on.

Exit codes:
  0  a synchronised reply came      3  the server is unsynchronised
  1  no reply                       4  the server sent a kiss-o'-death
  2  bad usage                      5  authentication failed`,
		Example: `  xdpntp query 192.0.2.1
  xdpntp query --interleaved --count 5 --json ntp.example.org
  xdpntp query --version 5 --timescale tai 192.0.2.1
  xdpntp query --nts ntp.example.org
  xdpntp query --keys /etc/chrony/chrony.keys --key 7 192.0.2.1
  xdpntp query --listen --interleaved 192.0.2.255`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return usageError(errors.New("name one server, as in `xdpntp query 192.0.2.1`"))
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			err := q.settle(cmd.Flags())
			if err != nil {
				return usageError(err)
			}
			return q.run(cmd, args[0])
		},
	}
	q.define(cmd.Flags())
	return cmd
}

// asker is a client or a listener.
type asker interface {
	Query(context.Context, time.Duration) (client.Measurement, error)
	Close()
}

func (q *query) run(cmd *cobra.Command, host string) error {
	ctx := cmd.Context()
	mayFallBack := q.nts && q.options.Negotiate
	a, name, err := q.open(ctx, host)
	if err != nil {
		return err
	}
	defer a.Close()
	mayFallBack = mayFallBack && q.options.Version == 5

	var synchronised bool
	failure := errors.New("interrupted")
	for i := range q.count {
		if i > 0 && !q.listen {
			sleep(ctx, q.interval)
		}
		if ctx.Err() != nil {
			break
		}
		m, err := a.Query(ctx, q.timeout)
		// A server may grant version 5, and then ignore our draft of it.
		if mayFallBack && errors.Is(err, client.ErrTimeout) {
			q.options.Version = 4
			return q.run(cmd, host)
		}
		mayFallBack = false
		if errors.Is(err, client.ErrAuthentication) {
			return exitError{fmt.Errorf("%s: %w", name, err), exitAuthentication}
		}
		if err != nil {
			if _, answered := errors.AsType[exitError](failure); !answered {
				failure = fmt.Errorf("%s: %w", name, err)
			}
			if q.count > 1 && ctx.Err() == nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "%s: %v\n", name, err)
			}
			continue
		}
		err = q.print(cmd, &m)
		if err != nil {
			return err
		}
		// A client that is told to slow down or go away must not ask on.
		if code := m.Reply.Kiss(); code != 0 {
			return exitError{fmt.Errorf("%s sent kiss code %s", m.From, code.Text(0)), exitKissed}
		}
		synchronised = synchronised || m.Reply.Synchronised()
		failure = exitError{fmt.Errorf("%s is not synchronised", m.From), exitUnsynchronised}
		if m.Reply.Version == 5 && !cmd.Flags().Changed("interval") {
			q.interval = max(q.interval, time.Second<<min(max(m.Reply.Poll, 0), maxPoll))
		}
	}
	if synchronised {
		return nil
	}
	if q.nts && errors.Is(failure, client.ErrTimeout) && isThisHost(name) {
		return fmt.Errorf("%w; a request from the server itself never meets XDP, so if a time daemon has the port, "+
			"that gets it, and cannot open xdpntp's cookies; ask from another host", failure)
	}
	return failure
}

func isThisHost(server string) bool {
	address, err := netip.ParseAddrPort(server)
	if err != nil {
		return false
	}
	routes, err := netlink.RouteGet(address.Addr().AsSlice())
	return err == nil && len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL
}

// maxPoll is the longest interval that a server may ask of us, as a power of two seconds.
const maxPoll = 10

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
