package userspace

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
	"xdpntp/internal/sock"
	"xdpntp/maps"
)

// ErrPortInUse means that another program, such as the host's time daemon, has the port.
var ErrPortInUse = errors.New("in use")

// Socket serves a UDP port through the network stack: loopback, tunnels, and
// whatever XDP passes.
type Socket struct {
	server   *Server
	fds      []int
	counters bpf.Counters
	// private means that it is only for our own associations.
	private      bool
	associated   atomic.Pointer[associated]
	trafficClass atomic.Uint32
}

// maxDatagram is the longest request that the socket takes.
const maxDatagram = 2048

var wildcards = []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}

// Listen opens the port on every address, if nobody has it on any. Port 0
// opens a socket that answers no request, and is only for Associate.
func (s *Server) Listen(port uint16) (*Socket, error) {
	socket := &Socket{server: s, private: port == 0}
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
	if err := sock.SendFromAnyAddress(fd, address.Addr()); err != nil {
		return err
	}
	return unix.Bind(fd, to)
}

// fdFor returns the descriptor for an address's family, or -1.
func (s *Socket) fdFor(addr netip.Addr) int {
	if addr.Is4() {
		return s.fds[0]
	}
	if len(s.fds) < 2 {
		return -1
	}
	return s.fds[1]
}

// followTrafficClass gives all that the socket sends a gate's DSCP.
func (s *Socket) followTrafficClass(gate *maps.Gate) {
	class := gate.TrafficClass()
	if s.trafficClass.Load() == uint32(class) {
		return
	}
	for _, family := range wildcards {
		_ = sock.SetTrafficClass(s.fdFor(family), family, class) // the host may have no IPv6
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
		loop := s.newLoop(fd, shared)
		group.Go(func() error { return loop.run(ctx) })
	}
	return group.Wait()
}
