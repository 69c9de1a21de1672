package userspace

import (
	"context"
	"log/slog"
	"net/netip"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/keys"
	"xdpntp/maps"
	"xdpntp/userspace/internal/associations"
	"xdpntp/userspace/internal/udp"
)

// ErrPortInUse means that another program, such as the host's time daemon, has the port.
var ErrPortInUse = udp.ErrPortInUse

// Socket serves a UDP port through the network stack: loopback, tunnels, and whatever XDP passes.
type Socket struct{ inner *udp.Socket }

// Listen opens the port on every address, if nobody has it on any. Port 0
// opens a socket that answers no request, and is only for Associate.
func (s *Server) Listen(port uint16) (*Socket, error) {
	inner, err := udp.Listen(&s.state, port)
	if err != nil {
		return nil, err
	}
	return &Socket{inner}, nil
}

// Run serves until the context ends, keeping what it knows of clients in shared.
func (s *Socket) Run(ctx context.Context, shared *maps.Shared) error { return s.inner.Run(ctx, shared) }

// Close gives the port up. Run must have returned.
func (s *Socket) Close() { s.inner.Close() }

// Counters returns what the socket has counted.
func (s *Socket) Counters() *bpf.Counters { return s.inner.Counters() }

// Misses returns the requests that have lately got no time from the socket.
func (s *Socket) Misses() *maps.Misses { return s.inner.Misses }

// Associations is whom a socket speaks to unasked, and which groups it listens to.
type Associations struct {
	Peers, Broadcasts               []Target
	PeerInterval, BroadcastInterval time.Duration
	// TTL is that of packets to a group.
	TTL      int
	Manycast []netip.Addr
	// Ifindexes are the interfaces that groups are joined and sent to on. With
	// none, the routing table chooses.
	Ifindexes []int
}

// Target is a peer or a broadcast address.
type Target struct {
	Address netip.AddrPort
	// Interleaved is for a peer. Broadcasts always are: basic clients cannot tell.
	Interleaved bool
	// Key may be nil.
	Key *keys.Key
}

// PeerStatus is what we know of a peer. We never adjust the clock by it: it is
// a check on our own time.
type PeerStatus struct {
	Address netip.AddrPort
	// Measured is when Offset and Delay were, or zero. Offset is how far the
	// peer is ahead of served time.
	Measured      time.Time
	Offset, Delay time.Duration
	Interleaved   bool
	Stratum       uint8
	Sent          uint64
	// Received counts packets by what they turned out to be.
	Received map[string]uint64
}

// Associate keeps up some associations until the context ends. The socket must be running.
func (s *Socket) Associate(ctx context.Context, a Associations, log *slog.Logger) {
	targets := func(list []Target) (inner []associations.Target) {
		for _, target := range list {
			inner = append(inner, associations.Target(target))
		}
		return inner
	}
	s.inner.Associate(ctx, associations.Settings{
		Peers: targets(a.Peers), PeerInterval: a.PeerInterval, Broadcasts: targets(a.Broadcasts), BroadcastInterval: a.BroadcastInterval,
		TTL: a.TTL, Manycast: a.Manycast, Ifindexes: a.Ifindexes,
	}, log)
}

// Peers returns the state of each active association.
func (s *Socket) Peers() (peers []PeerStatus) {
	for _, peer := range s.inner.Peers() {
		peers = append(peers, PeerStatus(peer))
	}
	return peers
}
