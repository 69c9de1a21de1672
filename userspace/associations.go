package userspace

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"xdpntp/internal/keys"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sock"
)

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

// associated is Associations at work. Its mutex covers every peer and broadcast.
type associated struct {
	Associations
	socket *Socket
	log    *slog.Logger

	mu         sync.Mutex
	peers      []*peer
	broadcasts []*broadcast
}

// Associate keeps up some associations until the context ends. The socket must be running.
func (s *Socket) Associate(ctx context.Context, settings Associations, log *slog.Logger) {
	a := &associated{Associations: settings, socket: s, log: log}
	if len(a.Ifindexes) == 0 {
		a.Ifindexes = []int{0}
	}
	var running sync.WaitGroup
	for _, target := range a.Peers {
		a.peers = append(a.peers, &peer{talker: talker{Target: target}, state: ntp.Peer{Interleaved: target.Interleaved}})
	}
	for _, target := range a.Broadcasts {
		for _, ifindex := range a.interfacesFor(target.Address.Addr()) {
			a.broadcasts = append(a.broadcasts, &broadcast{talker: talker{Target: target, ifindex: ifindex}})
		}
	}
	for _, group := range a.Manycast {
		defer a.join(group)()
	}
	s.associated.Store(a)
	defer s.associated.Store(nil)
	for _, p := range a.peers {
		running.Go(func() { a.every(ctx, a.PeerInterval, func(m *moment) bool { return p.send(a, m) }) })
	}
	for _, b := range a.broadcasts {
		running.Go(func() { a.every(ctx, a.BroadcastInterval, func(m *moment) bool { return b.send(a, m) }) })
	}
	<-ctx.Done()
	running.Wait()
}

// interfacesFor returns where to send to an address; 0 is by its route or zone.
func (a *associated) interfacesFor(to netip.Addr) []int {
	if to.Zone() == "" && (to.IsMulticast() || to == netip.AddrFrom4([4]byte{255, 255, 255, 255})) {
		return a.Ifindexes
	}
	return []int{0}
}

func (a *associated) join(group netip.Addr) (leave func()) {
	membership := func(join bool) (err error) {
		for _, ifindex := range a.interfacesFor(group) {
			if group.IsMulticast() { // a broadcast address needs no joining
				err = errors.Join(err, sock.Membership(a.socket.fdFor(group), group, ifindex, join))
			}
		}
		return err
	}
	if err := membership(true); err != nil {
		a.log.Warn("a manycast group could not be joined", "group", group, "reason", err)
	}
	return func() { _ = membership(false) } // an interface that has gone has left already
}

// every calls send at an interval, or sooner while that has nothing to send.
func (a *associated) every(ctx context.Context, interval time.Duration, send func(*moment) bool) {
	var m moment
	for wait := time.Duration(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		a.mu.Lock()
		m.read(a.socket.server)
		a.socket.followTrafficClass(a.socket.server.gate.Load())
		// Hosts that started together should not stay in step.
		if wait = interval + rand.N(interval/50); !send(&m) {
			wait = min(wait, time.Second)
		}
		a.mu.Unlock()
	}
}

// left gives one of our own packets its transmit timestamp.
func (a *associated) left(packet *ntp.Header, at ntp.Timestamp) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, p := range a.peers {
		p.state.Left(packet, at)
	}
	for _, b := range a.broadcasts {
		b.state.Left(packet, at)
	}
}

// manycasts reports whether a group or broadcast address is one that we answer at.
func (a *associated) manycasts(asked netip.Addr) bool {
	return a != nil && slices.ContainsFunc(a.Manycast, func(group netip.Addr) bool { return group.WithZone("") == asked })
}
