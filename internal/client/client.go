// Package client asks an NTP server for the time, with kernel timestamps.
package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/ntp"
	"xdpntp/internal/sock"
)

// ErrTimeout means that no valid reply came in time.
var ErrTimeout = errors.New("no reply")

// Options says how to ask.
type Options struct {
	Version     uint8
	Interleaved bool
}

// Measurement is the result of one exchange.
type Measurement struct {
	ntp.Sample
	Reply       ntp.Header
	Interleaved bool
}

// Client is an association with one server.
type Client struct {
	fd          int
	inbox       *sock.Inbox
	association ntp.Association
}

// Resolve looks up HOST, HOST:PORT or [HOST]:PORT. network is "ip", "ip4" or "ip6".
func Resolve(ctx context.Context, network, server string, defaultPort uint16) (netip.AddrPort, error) {
	host, port := strings.Trim(server, "[]"), uint64(defaultPort)
	if h, p, err := net.SplitHostPort(server); err == nil {
		host = h
		if port, err = strconv.ParseUint(p, 10, 16); err != nil || port == 0 {
			return netip.AddrPort{}, fmt.Errorf("%q: the port must be a number from 1 to 65535", server)
		}
	}
	addr, err := netip.ParseAddr(host)
	if err != nil {
		found, err := net.DefaultResolver.LookupNetIP(ctx, network, host)
		if err != nil {
			return netip.AddrPort{}, fmt.Errorf("resolving %q: %w", host, err)
		}
		addr = found[0]
	}
	return netip.AddrPortFrom(addr.Unmap(), uint16(port)), nil
}

// Dial makes an association. It sends nothing.
func Dial(server netip.AddrPort, options Options) (*Client, error) {
	to, err := sock.Sockaddr(server)
	if err != nil {
		return nil, err
	}
	fd, err := sock.UDP(server.Addr())
	if err != nil {
		return nil, err
	}
	const stamps = unix.SOF_TIMESTAMPING_RX_SOFTWARE | unix.SOF_TIMESTAMPING_TX_SOFTWARE | unix.SOF_TIMESTAMPING_OPT_TSONLY
	if err := errors.Join(sock.Timestamp(fd, stamps), unix.Connect(fd, to)); err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("%s: %w", server, err)
	}
	return &Client{
		fd:          fd,
		inbox:       sock.NewInbox(1, 2048),
		association: ntp.Association{Version: options.Version, Interleaved: options.Interleaved},
	}, nil
}

// Close ends the association.
func (c *Client) Close() { unix.Close(c.fd) }

// Local reports whether the server is on this host.
func (c *Client) Local() bool {
	ours, err1 := unix.Getsockname(c.fd)
	theirs, err2 := unix.Getpeername(c.fd)
	if err1 != nil || err2 != nil {
		return false
	}
	return sock.Addr(theirs).IsLoopback() || sock.Addr(ours) == sock.Addr(theirs)
}

// Query makes one exchange.
func (c *Client) Query(ctx context.Context, timeout time.Duration) (Measurement, error) {
	waiter, err := sock.NewWaiter(ctx, c.fd)
	if err != nil {
		return Measurement{}, err
	}
	defer waiter.Close()

	request := c.association.Request().Append(nil)
	start := time.Now()
	sent := start
	if _, err := unix.Write(c.fd, request); err != nil {
		return Measurement{}, err
	}
	for ctx.Err() == nil {
		messages, err := c.inbox.ReceiveOrFail(c.fd)
		if err != nil {
			return Measurement{}, err
		}
		var (
			m        Measurement
			received = time.Now()
		)
		if len(messages) > 0 && len(messages[0].Data()) >= ntp.HeaderLen {
			m.Reply.Decode(messages[0].Data())
			received = stampOr(&messages[0], received)
		}
		for stamps := c.inbox.ReceiveSent(c.fd); len(stamps) > 0; stamps = c.inbox.ReceiveSent(c.fd) {
			// The first counts. Over a veth, a reply that was made in place
			// can be stamped as if it were our packet still.
			if stamp := stampOr(&stamps[0], sent); sent.Equal(start) && stamp.After(start) {
				sent = stamp
			}
		}
		var ok bool
		if m.Sample, m.Interleaved, ok = c.association.Accept(&m.Reply, ntp.FromTime(sent), ntp.FromTime(received)); ok {
			return m, nil
		}
		left := timeout - time.Since(start)
		if left <= 0 {
			return Measurement{}, fmt.Errorf("%w within %s", ErrTimeout, timeout)
		}
		waiter.Wait(left)
	}
	return Measurement{}, ctx.Err()
}

func stampOr(m *sock.Message, fallback time.Time) time.Time {
	if ns := m.Control().Software; ns != 0 {
		return time.Unix(0, ns)
	}
	return fallback
}
