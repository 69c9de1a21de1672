// Package intake is the ways by which requests come from the program to a worker.
package intake

import (
	"xdpntp/maps"
	"xdpntp/userspace/internal/xsk"
)

const (
	// Batch is the most frames that a source gives at once.
	Batch = xsk.Batch
	// Backlog is how many may wait in a source.
	Backlog = xsk.Backlog
)

// Source is where one queue's requests come from. Each is an Ethernet frame with a handover in its headers.
type Source interface {
	// Receive returns the frames that are waiting. They are the caller's until Release.
	Receive() [][]byte
	Release()
	// FD is ready for poll while frames are waiting.
	FD() int
	Close()
}

// Intake is a source that the program has been told of.
type Intake struct {
	Source
	Queue maps.Queue
	// Sender is not nil if replies can go back the same way, with the card's timestamps.
	Sender *xsk.Sender
}

// Way opens a queue's intake. The caller must read it at once.
type Way interface {
	Open(queue int) (Intake, error)
}

// register has the program send a queue's requests to a source, for as long as an AF_XDP socket is open.
func register(set *maps.Set, queue int, source Source, socket int) (Intake, error) {
	q, err := set.OpenQueue(queue, socket, Backlog)
	if err != nil {
		source.Close()
		return Intake{}, err
	}
	return Intake{Source: source, Queue: q}, nil
}
