// Package associations sends what nobody has asked for: packets to symmetric peers, and broadcasts.
package associations

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/host/sock"
	"xdpntp/internal/protocol/keys"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/maps"
	"xdpntp/userspace/internal/serving"
)

// Settings is whom a socket speaks to unasked, and which groups it listens to.
type Settings struct {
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

// Group is Settings at work. Its mutex covers every peer and broadcast.
type Group struct {
	Settings
	socket Socket
	state  *serving.State
	log    *slog.Logger

	mu         sync.Mutex
	peers      []*peer
	broadcasts []*broadcast
}

// Socket is what a group sends by.
type Socket interface {
	// FDFor returns the descriptor for an address's family, or -1.
	FDFor(netip.Addr) int
	// FollowTrafficClass gives what it sends a policy's DSCP.
	FollowTrafficClass(*maps.Gate)
	Count(bpf.Event)
}

// New makes a group. Nothing is sent before Run.
func New(settings Settings, socket Socket, state *serving.State, log *slog.Logger) *Group {
	a := &Group{Settings: settings, socket: socket, state: state, log: log}
	if len(a.Ifindexes) == 0 {
		a.Ifindexes = []int{0}
	}
	for _, target := range a.Peers {
		a.peers = append(a.peers, &peer{destination: destination{Target: target}, state: ntp.Peer{Interleaved: target.Interleaved}})
	}
	for _, target := range a.Broadcasts {
		for _, ifindex := range a.interfacesFor(target.Address.Addr()) {
			a.broadcasts = append(a.broadcasts, &broadcast{destination: destination{Target: target, ifindex: ifindex}})
		}
	}
	return a
}

// Run keeps the associations up until the context ends.
func (a *Group) Run(ctx context.Context) {
	var running sync.WaitGroup
	for _, group := range a.Manycast {
		defer a.join(group)()
	}
	for _, p := range a.peers {
		running.Go(func() { a.every(ctx, a.PeerInterval, func(m *serving.Snapshot) bool { return p.send(a, m) }) })
	}
	for _, b := range a.broadcasts {
		running.Go(func() { a.every(ctx, a.BroadcastInterval, func(m *serving.Snapshot) bool { return b.send(a, m) }) })
	}
	<-ctx.Done()
	running.Wait()
}

// interfacesFor returns where to send to an address; 0 is by its route or zone.
func (a *Group) interfacesFor(to netip.Addr) []int {
	if to.Zone() == "" && (to.IsMulticast() || to == netip.AddrFrom4([4]byte{255, 255, 255, 255})) {
		return a.Ifindexes
	}
	return []int{0}
}

func (a *Group) join(group netip.Addr) (leave func()) {
	membership := func(join bool) (err error) {
		for _, ifindex := range a.interfacesFor(group) {
			if group.IsMulticast() { // a broadcast address needs no joining
				err = errors.Join(err, sock.Membership(a.socket.FDFor(group), group, ifindex, join))
			}
		}
		return err
	}
	err := membership(true)
	if err != nil {
		a.log.Warn("a manycast group could not be joined", "group", group, "reason", err)
	}
	return func() { _ = membership(false) } // an interface that has gone has left already
}

// every calls send at an interval, or sooner while that has nothing to send.
func (a *Group) every(ctx context.Context, interval time.Duration, send func(*serving.Snapshot) bool) {
	var m serving.Snapshot
	for wait := time.Duration(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		a.mu.Lock()
		m.Read(a.state)
		a.socket.FollowTrafficClass(a.state.Gate())
		// Hosts that started together should not stay in step.
		wait = interval + rand.N(interval/50)
		sent := send(&m)
		if !sent {
			wait = min(wait, time.Second)
		}
		a.mu.Unlock()
	}
}

// Left gives one of our own packets its transmit timestamp.
func (a *Group) Left(packet *ntp.Header, at ntp.Timestamp) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, p := range a.peers {
		p.state.Left(packet, at)
	}
	for _, b := range a.broadcasts {
		b.state.Left(packet, at)
	}
}

// Manycasts reports whether a group or broadcast address is one that we answer at.
func (a *Group) Manycasts(asked netip.Addr) bool {
	return a != nil && slices.ContainsFunc(a.Manycast, func(group netip.Addr) bool { return group.WithZone("") == asked })
}
