package client

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/host/sock"
	"xdpntp/internal/protocol/keys"
	"xdpntp/internal/protocol/ntp"
)

// Listener is a broadcast client.
type Listener struct {
	endpoint
	options Options
	servers map[netip.Addr]*ntp.Listener
}

// Listen takes the broadcasts to a port: those to one group or broadcast
// address, or for an unspecified address all that reach this host. Only the
// Interleaved and Key options count.
func Listen(address netip.AddrPort, options Options) (*Listener, error) {
	to, err := sock.Sockaddr(address)
	if err != nil {
		return nil, err
	}
	e, err := newEndpoint(address.Addr())
	if err != nil {
		return nil, err
	}
	// The host's daemon usually shares its port on these terms. Sharing it for
	// every address would take that daemon's requests from it.
	if !address.Addr().IsUnspecified() {
		err = unix.SetsockoptInt(e.fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
	}
	err = errors.Join(err, unix.Bind(e.fd, to))
	if err == nil && address.Addr().IsMulticast() {
		err = sock.Membership(e.fd, address.Addr(), 0, true)
	}
	if err != nil {
		e.Close()
		return nil, fmt.Errorf("listening at %s: %w", address, err)
	}
	return &Listener{endpoint: e, options: options, servers: make(map[netip.Addr]*ntp.Listener)}, nil
}

// Query waits for the next broadcast. Its offset is short by the one-way delay,
// which cannot be measured and reads as 0.
func (l *Listener) Query(ctx context.Context, timeout time.Duration) (m Measurement, err error) {
	err = l.await(ctx, timeout, func(a arrival) (ok bool) {
		var p ntp.Packet
		fault := parse(&p, a.data)
		if fault != ntp.NoFault || p.Mode != ntp.ModeBroadcast || p.Version > 4 || !trusted(l.options.Key, &p, a.from) {
			return false
		}
		const maxServers = 1024
		if len(l.servers) > maxServers {
			clear(l.servers)
		}
		if l.servers[a.from.Addr()] == nil {
			l.servers[a.from.Addr()] = &ntp.Listener{Authenticated: l.options.Key != nil}
		}
		m.From, m.Reply = a.from, p.Header
		if !l.options.Interleaved {
			p.Origin = 0
		}
		m.Sample, m.Interleaved, ok = l.servers[a.from.Addr()].Receive(&p.Header, ntp.FromTime(a.came))
		m.T1, m.T2 = m.T4, m.T3
		return ok
	})
	return m, err
}

func trusted(key *keys.Key, p *ntp.Packet, from netip.AddrPort) bool {
	return key == nil || key.Verify(p) && key.Trusts(from.Addr())
}
