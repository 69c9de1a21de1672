// Package udp serves a UDP port through the network stack.
package udp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
	"xdpntp/internal/host/sock"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/maps"
	"xdpntp/userspace/internal/associations"
	"xdpntp/userspace/internal/serving"
)

// ErrPortInUse means that another program, such as the host's time daemon, has the port.
var ErrPortInUse = errors.New("in use")

// Socket serves a UDP port through the network stack: loopback, tunnels, and
// whatever XDP passes.
type Socket struct {
	Misses   *maps.Misses
	state    *serving.State
	fds      []int
	counters bpf.Counters
	// private means that it is only for our own associations.
	private      bool
	associated   atomic.Pointer[associations.Group]
	trafficClass atomic.Uint32
}

var wildcards = []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}

// Listen opens the port on every address, if nobody has it on any. Port 0
// opens a socket that answers no request, and is only for Associate.
func Listen(state *serving.State, port uint16) (*Socket, error) {
	socket := &Socket{Misses: maps.NewMisses(), state: state, private: port == 0}
	for _, wildcard := range wildcards {
		err := socket.bind(netip.AddrPortFrom(wildcard, port))
		switch {
		case err == nil, wildcard.Is6() && errors.Is(err, unix.EAFNOSUPPORT):
			continue
		case errors.Is(err, unix.EADDRINUSE):
			err = fmt.Errorf("UDP port %d is %w", port, ErrPortInUse)
		case errors.Is(err, unix.EACCES):
			err = fmt.Errorf("UDP port %d: permission denied; run as root, grant CAP_NET_BIND_SERVICE, or use a --port above 1023", port)
		default:
			err = fmt.Errorf("UDP port %d: %w", port, err)
		}
		socket.Close()
		return nil, err
	}
	return socket, nil
}

func (s *Socket) bind(address netip.AddrPort) error {
	to, err := sock.Sockaddr(address)
	if err != nil {
		return err
	}
	fd, err := sock.UDP(address.Addr())
	if err != nil {
		return err
	}
	sock.GrowBuffers(fd, 1<<20)
	s.fds = append(s.fds, fd)
	err = sock.SendFromAnyAddress(fd, address.Addr())
	if err != nil {
		return err
	}
	return unix.Bind(fd, to)
}

// FDFor returns the descriptor for an address's family, or -1.
func (s *Socket) FDFor(addr netip.Addr) int {
	if addr.Is4() {
		return s.fds[0]
	}
	if len(s.fds) < 2 {
		return -1
	}
	return s.fds[1]
}

// FollowTrafficClass gives all that the socket sends a gate's DSCP.
func (s *Socket) FollowTrafficClass(gate *maps.Gate) {
	class := gate.TrafficClass()
	if s.trafficClass.Load() == uint32(class) {
		return
	}
	for _, family := range wildcards {
		_ = sock.SetTrafficClass(s.FDFor(family), family, class) // the host may have no IPv6
	}
	s.trafficClass.Store(uint32(class))
}

// Close gives the port up. Run must have returned.
func (s *Socket) Close() {
	for _, fd := range s.fds {
		unix.Close(fd)
	}
	s.fds = nil
}

// Counters returns what the socket has counted.
func (s *Socket) Counters() *bpf.Counters {
	var c bpf.Counters
	c.Add(&s.counters)
	return &c
}

// Run serves until the context ends, keeping what it knows of clients in shared.
func (s *Socket) Run(ctx context.Context, shared *maps.Shared) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, fd := range s.fds {
		l := s.newLoop(fd, shared)
		group.Go(func() error { return l.run(ctx) })
	}
	return group.Wait()
}

// Count counts an event of the socket's.
func (s *Socket) Count(event bpf.Event) { s.counters.Count(event) }

// Associate keeps up some associations until the context ends. The socket must be running.
func (s *Socket) Associate(ctx context.Context, settings associations.Settings, log *slog.Logger) {
	group := associations.New(settings, s, s.state, log)
	s.associated.Store(group)
	defer s.associated.Store(nil)
	group.Run(ctx)
}

// Peers returns the state of each active association.
func (s *Socket) Peers() []associations.PeerStatus { return s.associated.Load().Status() }

func (s *Socket) otherLeft(packet *ntp.Header, at ntp.Timestamp) {
	if group := s.associated.Load(); group != nil {
		group.Left(packet, at)
	}
}
