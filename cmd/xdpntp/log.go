package main

import (
	"bytes"
	"fmt"
	"io"
	"sync/atomic"
	"time"
)

// logQueue writes from a goroutine of its own, so that a log that nobody reads stops nothing else.
type logQueue struct {
	// An empty line asks for a signal on flushed.
	lines   chan []byte
	flushed chan struct{}
	lost    atomic.Int64
}

func newLogQueue(out io.Writer) *logQueue {
	const backlog = 1024
	q := &logQueue{lines: make(chan []byte, backlog), flushed: make(chan struct{}, 1)}
	go q.run(out)
	return q
}

func (q *logQueue) run(out io.Writer) {
	for line := range q.lines {
		lost := q.lost.Swap(0)
		if lost > 0 {
			fmt.Fprintf(out, "xdpntp: %d lines of the log were lost while it was not being read\n", lost)
		}
		if len(line) == 0 {
			q.flushed <- struct{}{}
			continue
		}
		_, _ = out.Write(line) // there is nowhere else to say so
	}
}

// Write never waits, and never fails.
func (q *logQueue) Write(line []byte) (int, error) {
	select {
	case q.lines <- bytes.Clone(line):
	default:
		q.lost.Add(1)
	}
	return len(line), nil
}

// flush waits a moment for what is queued to be written.
func (q *logQueue) flush() {
	patience := time.After(time.Second)
	select {
	case q.lines <- nil:
	case <-patience:
		return
	}
	select {
	case <-q.flushed:
	case <-patience:
	}
}
