package nts

import (
	"net/netip"
	"sync"
	"time"
)

// Limits are those on key establishment, which shares the processor with the workers.
type Limits struct {
	// Connections is how many may be open, and ClientConnections how many from one IPv4 address or IPv6 /64.
	Connections, ClientConnections int
	// Handshakes is how many to make in a second.
	Handshakes int
}

// stage is how far a connection has come.
type stage int

const (
	silent stage = iota
	greeted
	established
	// kept is a pool's, which never gives way.
	kept
)

// stalled is how long a connection that has said hello may make no progress, before its own client's next takes its place.
const stalled = time.Second

type connection struct {
	client netip.Prefix
	stage  stage
	since  time.Time
	// evict ends it.
	evict func()
}

// connections is those that are open. When there is no room, the idlest gives way.
type connections struct {
	mu      sync.Mutex
	open    map[*connection]bool
	clients map[netip.Prefix]int
	kept    int
}

// enter reports whether there is room for a connection, or has been made.
func (all *connections) enter(c *connection, limits Limits) bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.open == nil {
		all.open, all.clients = make(map[*connection]bool), make(map[netip.Prefix]int)
	}
	ownOnly := all.clients[c.client] >= limits.ClientConnections
	if ownOnly || len(all.open) >= limits.Connections {
		victim := all.idlest(c, ownOnly)
		if victim == nil {
			return false
		}
		all.remove(victim)
		victim.evict()
	}
	all.open[c] = true
	all.clients[c.client]++
	return true
}

func (all *connections) idlest(newcomer *connection, ownOnly bool) (victim *connection) {
	for c := range all.open {
		own := c.client == newcomer.client
		switch {
		case c.stage == kept, ownOnly && !own:
		case c.stage != silent && newcomer.since.Sub(c.since) < stalled && all.clients[c.client] <= all.clients[newcomer.client]+1:
			// It is making progress, and its client has no more than its share.
		case victim == nil || all.idler(c, victim):
			victim = c
		}
	}
	return victim
}

// idler puts first the client with the most connections, then the least progress, then the longest wait.
func (all *connections) idler(a, b *connection) bool {
	switch {
	case all.clients[a.client] != all.clients[b.client]:
		return all.clients[a.client] > all.clients[b.client]
	case a.stage != b.stage:
		return a.stage < b.stage
	}
	return a.since.Before(b.since)
}

func (all *connections) advance(c *connection, to stage) {
	all.mu.Lock()
	defer all.mu.Unlock()
	c.stage, c.since = to, time.Now()
}

// keep gives a pool's connection a lasting place, while a tenth of them are not so taken.
func (all *connections) keep(c *connection, limits Limits) bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	if c.stage != kept && all.open[c] && all.kept < (limits.Connections+9)/10 {
		c.stage = kept
		all.kept++
	}
	return c.stage == kept
}

// leave reports whether the connection had been evicted.
func (all *connections) leave(c *connection) (evicted bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	evicted = !all.open[c]
	if !evicted {
		all.remove(c)
	}
	return evicted
}

func (all *connections) remove(c *connection) {
	delete(all.open, c)
	if c.stage == kept {
		all.kept--
	}
	all.clients[c.client]--
	if all.clients[c.client] == 0 {
		delete(all.clients, c.client)
	}
}
