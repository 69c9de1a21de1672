package userspace

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
	"xdpntp/internal/frame"
	"xdpntp/internal/sock"
	"xdpntp/maps"
	"xdpntp/userspace/internal/stamp"
)

// ErrPortInUse means that another program, such as the host's time daemon, has the port.
var ErrPortInUse = errors.New("in use")

// Socket serves a UDP port through the network stack: loopback, tunnels, and
// whatever XDP passes.
type Socket struct {
	server   *Server
	fds      []int
	counters bpf.Counters
}

// Listen opens the port on every address, if nobody has it on any.
func (s *Server) Listen(port uint16) (*Socket, error) {
	socket := &Socket{server: s}
	for _, wildcard := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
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
	return unix.Bind(fd, to)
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

// Run serves until the context ends, keeping interleaved clients' times in pairs.
func (s *Socket) Run(ctx context.Context, pairs *maps.Pairs) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, fd := range s.fds {
		loop := newSocketLoop(fd, responder{server: s.server, pairs: pairs, counters: &s.counters})
		group.Go(func() error { return loop.run(ctx) })
	}
	return group.Wait()
}

// socketLoop serves one address family.
type socketLoop struct {
	responder
	fd     int
	inbox  *sock.Inbox
	stamps *stamp.Collector
}

func newSocketLoop(fd int, r responder) *socketLoop {
	const batch, maxRequest = 32, 2048
	return &socketLoop{responder: r, fd: fd, inbox: sock.NewInbox(batch, maxRequest), stamps: stamp.NewCollector(fd, batch)}
}

func (l *socketLoop) run(ctx context.Context) error {
	waiter, err := sock.NewWaiter(ctx, l.fd)
	if err != nil {
		return err
	}
	defer waiter.Close()
	for ctx.Err() == nil {
		if l.serveBatch() < l.inbox.Cap() && waiter.Wait(time.Minute) {
			l.improvePairs(l.stamps.Collect)
		}
	}
	return nil
}

func (l *socketLoop) serveBatch() int {
	messages := l.inbox.Receive(l.fd)
	if len(messages) == 0 {
		return 0
	}
	l.begin()
	saved := false
	for i := range messages {
		saved = l.serve(&messages[i]) || saved
	}
	if saved {
		l.improvePairs(l.stamps.Collect)
	}
	return len(messages)
}

// serve answers one datagram at once, so that its transmit time is fresh. It
// reports whether a transmit timestamp is to come.
func (l *socketLoop) serve(m *sock.Message) bool {
	control, client := m.Control(), m.Peer()
	// The stack has let a loopback or own source through only from this host.
	fromHere := client.Addr().IsLoopback() || client.Addr() == control.Asked
	switch {
	case !control.Unicast:
		l.counters.Drop(bpf.NotLocal)
		return false
	case m.Truncated():
		l.counters.Drop(bpf.Malformed)
		return false
	case !fromHere && !frame.CanTakeReply(client, control.Asked):
		l.counters.Drop(bpf.BadSource)
		return false
	}
	received := l.now.TAI
	if control.Software != 0 {
		received = l.now.FromWall(control.Software)
	}
	payload, outcome := l.respond(m.Data(), client.Port(), received)
	if payload == nil {
		return false
	}
	var stampFlags uint32
	if outcome.Saved {
		stampFlags = unix.SOF_TIMESTAMPING_TX_SOFTWARE
	}
	l.count(outcome, control.Asked.Is6(), m.Reply(l.fd, payload, control, stampFlags))
	return outcome.Saved
}
