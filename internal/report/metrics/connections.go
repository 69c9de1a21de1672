package metrics

import (
	"net"
	"net/http"
	"slices"
	"sync"
)

// connections keeps their number down by closing the one that has waited longest
// with no request. Making a newcomer wait instead would let silent ones stall /healthz.
type connections struct {
	mu sync.Mutex
	// waiting and busy have the oldest first.
	waiting, busy []net.Conn
}

// MaxConnections is how many are kept open.
const MaxConnections = 128

func (c *connections) note(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	same := func(other net.Conn) bool { return other == conn }
	c.waiting, c.busy = slices.DeleteFunc(c.waiting, same), slices.DeleteFunc(c.busy, same)
	if state == http.StateNew && len(c.waiting)+len(c.busy) >= MaxConnections {
		from := &c.waiting
		if len(c.waiting) < MaxConnections/2 { // the busy ones are sending a request slowly, or not reading the answer
			from = &c.busy
		}
		(*from)[0].Close()
		*from = slices.Delete(*from, 0, 1)
	}
	switch state {
	case http.StateNew, http.StateIdle:
		c.waiting = append(c.waiting, conn)
	case http.StateActive:
		c.busy = append(c.busy, conn)
	case http.StateClosed, http.StateHijacked:
	}
}
