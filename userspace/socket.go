package userspace

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
	"xdpntp/internal/frame"
	"xdpntp/internal/ntp"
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
	if err := sock.ReportExtras(fd, address.Addr()); err != nil {
		return err
	}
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

// Run serves until the context ends, keeping what it knows of clients in shared.
func (s *Socket) Run(ctx context.Context, shared *maps.Shared) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, fd := range s.fds {
		loop := s.newLoop(fd, shared)
		group.Go(func() error { return loop.run(ctx) })
	}
	return group.Wait()
}

// socketLoop serves one address family.
type socketLoop struct {
	responder
	fd     int
	shared *maps.Shared
	inbox  *sock.Inbox
	stamps *stamp.Collector
}

func (s *Socket) newLoop(fd int, shared *maps.Shared) *socketLoop {
	const batch, maxRequest = 32, 2048
	return &socketLoop{
		responder: responder{server: s.server, pairs: shared.Pairs(), counters: &s.counters},
		fd:        fd, shared: shared, inbox: sock.NewInbox(batch, maxRequest), stamps: stamp.NewCollector(fd, batch),
	}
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
	why, kiss := l.screen(m, client, &control)
	if why != bpf.None {
		l.counters.Drop(why)
		return false
	}
	received := l.now.TAI
	if control.Software != 0 {
		received = l.now.FromWall(control.Software)
	}
	payload, outcome := l.respond(m.Data(), client.Port(), received, kiss)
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

// screen says why a datagram gets no further, or bpf.None.
func (l *socketLoop) screen(m *sock.Message, client netip.AddrPort, control *sock.Control) (why bpf.Reason, kiss bool) {
	// The stack lets a loopback or own source through only from this host.
	fromHere := client.Addr().IsLoopback() || client.Addr() == control.Asked
	switch {
	case !control.Unicast:
		return bpf.NotLocal, false
	case m.Truncated() || len(m.Data()) == 0:
		return bpf.Malformed, false
	case !fromHere && !frame.CanTakeReply(client, control.Asked):
		return bpf.BadSource, false
	}
	flags := m.Data()[0]
	if screened := l.server.screened.Load(); screened != nil && (*screened)[control.Ifindex] && !control.Extras && !fromHere {
		// The rules again cost little, and cover whatever got round XDP.
		if !l.gate.Allows(client.Addr()) {
			return bpf.Denied, false
		}
		return bpf.None, false
	}
	atomic.AddUint64(&l.counters.Arrivals[flags%bpf.ArrivalKinds], 1)
	if !ntp.IsRequest(flags, client.Port()) {
		return bpf.None, false
	}
	return l.shared.Admit(l.gate, client.Addr(), l.now.TAI, l.counters)
}
