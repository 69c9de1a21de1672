package client

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/host/sock"
)

// Resolve looks up HOST, HOST:PORT or [HOST]:PORT. network is "ip", "ip4" or "ip6".
func Resolve(ctx context.Context, network, server string, defaultPort uint16) (netip.AddrPort, error) {
	host, port, err := SplitPort(server, defaultPort)
	if err != nil {
		return netip.AddrPort{}, err
	}
	addr, err := netip.ParseAddr(host)
	if err != nil {
		found, err := net.DefaultResolver.LookupNetIP(ctx, network, host)
		if err != nil {
			return netip.AddrPort{}, fmt.Errorf("resolving %q: %w", host, err)
		}
		addr = found[0]
	}
	return netip.AddrPortFrom(addr.Unmap(), port), nil
}

// SplitPort takes HOST, HOST:PORT or [HOST]:PORT apart.
func SplitPort(server string, defaultPort uint16) (host string, port uint16, err error) {
	host, digits, err := net.SplitHostPort(server)
	if err != nil {
		return strings.Trim(server, "[]"), defaultPort, nil
	}
	number, err := strconv.ParseUint(digits, 10, 16)
	if err != nil || number == 0 {
		return "", 0, fmt.Errorf("%q: the port must be a number from 1 to 65535", server)
	}
	return host, uint16(number), nil
}

// endpoint is a UDP socket that timestamps what it sends and receives.
type endpoint struct {
	fd    int
	inbox *sock.Inbox
}

type arrival struct {
	data []byte
	from netip.AddrPort
	came time.Time
}

func (e *endpoint) bind(address netip.AddrPort) error {
	at, err := sock.Sockaddr(address)
	if err == nil {
		err = unix.Bind(e.fd, at)
	}
	if err != nil {
		return fmt.Errorf("sending from %s: %w", address, err)
	}
	return nil
}

func newEndpoint(family netip.Addr) (endpoint, error) {
	fd, err := sock.UDP(family)
	if err != nil {
		return endpoint{}, err
	}
	const stamps = unix.SOF_TIMESTAMPING_RX_SOFTWARE | unix.SOF_TIMESTAMPING_TX_SOFTWARE | unix.SOF_TIMESTAMPING_OPT_TSONLY
	err = sock.Timestamp(fd, stamps)
	if err != nil {
		unix.Close(fd)
		return endpoint{}, fmt.Errorf("asking for timestamps: %w", err)
	}
	return endpoint{fd: fd, inbox: sock.NewInbox(1, 2048)}, nil
}

// Close releases the socket.
func (e *endpoint) Close() {
	unix.Close(e.fd)
	e.fd = -1
}

// await hands packets to take, until it takes one. It is called with no data too.
func (e *endpoint) await(ctx context.Context, timeout time.Duration, take func(arrival) bool) error {
	waiter, err := sock.NewWaiter(ctx, e.fd)
	if err != nil {
		return err
	}
	defer waiter.Close()
	for start := time.Now(); ctx.Err() == nil; waiter.Wait(timeout - time.Since(start)) {
		messages, err := e.inbox.ReceiveOrFail(e.fd)
		if err != nil {
			return err
		}
		var a arrival
		if len(messages) > 0 {
			m := &messages[0]
			a = arrival{data: append([]byte(nil), m.Data()...), from: m.Peer(), came: stampOr(m, time.Now())}
			if a.from.Addr().IsLinkLocalUnicast() {
				a.from = netip.AddrPortFrom(a.from.Addr().WithZone(strconv.Itoa(int(m.Control().Ifindex))), a.from.Port())
			}
		}
		if take(a) {
			return nil
		}
		if time.Since(start) >= timeout {
			return fmt.Errorf("%w within %s", ErrTimeout, timeout)
		}
	}
	return ctx.Err()
}

// firstSentAfter returns the first transmit timestamp after start; known is
// what it last returned, or start. Over a veth, a reply that was made in place
// can be stamped later as if it were our packet still.
func (e *endpoint) firstSentAfter(start, known time.Time) time.Time {
	for stamps := e.inbox.ReceiveSent(e.fd); len(stamps) > 0; stamps = e.inbox.ReceiveSent(e.fd) {
		if stamp := stampOr(&stamps[0], known); known.Equal(start) && stamp.After(start) {
			known = stamp
		}
	}
	return known
}

func stampOr(m *sock.Message, fallback time.Time) time.Time {
	if ns := m.Control().Software; ns != 0 {
		return time.Unix(0, ns)
	}
	return fallback
}
