package userspace

import (
	"context"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
	"xdpntp/internal/frame"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sock"
	"xdpntp/maps"
	"xdpntp/userspace/internal/stamp"
)

// socketLoop serves one address family.
type socketLoop struct {
	responder
	fd      int
	shared  *maps.Shared
	inbox   *sock.Inbox
	stamps  *stamp.Collector
	arrival arrival
}

func (s *Socket) newLoop(fd int, shared *maps.Shared) *socketLoop {
	const batch = 32
	return &socketLoop{
		responder: responder{server: s.server, socket: s, pairs: shared.Pairs(), counters: &s.counters},
		fd:        fd, shared: shared, inbox: sock.NewInbox(batch, maxDatagram), stamps: stamp.NewCollector(fd, batch),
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
	received := l.now.TAI
	if control.Software != 0 {
		received = l.now.FromWall(control.Software)
	}
	if l.associations != nil && l.recent(received) && l.associations.receive(m.Data(), client.Addr(), l.clock.Time(received)) {
		return false
	}
	verdict := l.screen(m, client, &control)
	if verdict.Refusal != bpf.None {
		l.counters.Drop(verdict.Refusal)
		return false
	}
	l.arrival = arrival{payload: m.Data(), sourcePort: client.Port(), received: received, verdict: verdict}
	e := &l.exchanges[0]
	e.arrival = &l.arrival
	l.respond(1)
	payload, outcome := e.reply, e.outcome
	if payload == nil {
		return false
	}
	var stampFlags uint32
	if outcome.Saved {
		stampFlags = unix.SOF_TIMESTAMPING_TX_SOFTWARE
	}
	if !m.Reply(l.fd, payload, control, stampFlags) {
		l.counters.Drop(bpf.SendFailed)
		return false
	}
	l.countSent(replyKind{outcome, control.Asked.Is6()})
	return outcome.Saved
}

// screen judges a datagram, unless XDP has.
func (l *socketLoop) screen(m *sock.Message, client netip.AddrPort, control *sock.Control) maps.Verdict {
	// The stack lets a loopback or own source through only from this host.
	fromHere := client.Addr().IsLoopback() || client.Addr() == control.Asked
	switch {
	case m.Truncated() || len(m.Data()) == 0:
		return maps.Verdict{Refusal: bpf.Malformed}
	case l.socket.private || !l.serves(m.Data()[0], control):
		return maps.Verdict{Refusal: bpf.NotLocal}
	case !fromHere && !frame.CanTakeReply(client, control.Asked):
		return maps.Verdict{Refusal: bpf.BadSource}
	}
	flags := m.Data()[0]
	verdict, judged := l.shared.TakeReceipt(client, flags, l.now.TAI)
	if judged {
		return verdict
	}
	atomic.AddUint64(&l.counters.Arrivals[flags%bpf.ArrivalKinds], 1)
	if !ntp.IsRequest(flags, client.Port()) {
		return maps.Verdict{}
	}
	return l.shared.Judge(l.gate, client.Addr(), l.now.TAI, l.counters)
}

// serves reports whether we answer at the address that was asked.
func (l *socketLoop) serves(flags byte, control *sock.Control) bool {
	if control.Unicast {
		return l.gate.Serves(control.Asked)
	}
	return l.answersManycast(flags, control.Asked)
}

// answersManycast follows RFC 4330 section 6: only a client, and only while we are synchronised.
func (l *socketLoop) answersManycast(flags byte, asked netip.Addr) bool {
	return l.associations.manycasts(asked) && ntp.Mode(flags&7) == ntp.ModeClient && l.clock.Synchronised(l.now.TAI)
}
