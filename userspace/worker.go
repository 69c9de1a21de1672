package userspace

import (
	"context"
	"encoding/binary"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/frame"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sock"
	"xdpntp/maps"
	"xdpntp/userspace/internal/stamp"
	"xdpntp/userspace/internal/xsk"
)

// Worker answers the interleaved requests of one receive queue.
type Worker struct {
	responder
	socket *xsk.Socket
	sender stamp.Transmitter
	queue  maps.Queue
	taken  uint64

	// Replies that wait to be sent together.
	frames  [][]byte
	pending []pendingReply
}

type pendingReply struct {
	outcome ntp.Outcome
	ipv6    bool
}

var handoverLen = binary.Size(bpf.Handover{})

// NewWorker has the program send a queue's interleaved requests to a worker.
// Call Run at once.
func (s *Server) NewWorker(ifindex, queue int, set *maps.Set) (*Worker, error) {
	socket, err := xsk.Open(ifindex, queue)
	if err != nil {
		return nil, err
	}
	w := &Worker{socket: socket, frames: make([][]byte, 0, xsk.Batch), pending: make([]pendingReply, 0, xsk.Batch)}
	if w.sender, err = stamp.NewPacketSocket(ifindex, xsk.Batch); err != nil {
		socket.Close()
		return nil, err
	}
	if w.queue, err = set.OpenQueue(queue, socket.FD(), xsk.Backlog); err != nil {
		w.close()
		return nil, err
	}
	w.responder = responder{server: s, pairs: set.Pairs(), counters: w.queue.Counters()}
	w.taken = w.queue.Taken()
	return w, nil
}

func (w *Worker) close() {
	w.sender.Close()
	w.socket.Close()
}

// Run serves until the context ends, then hands the queue back to the program
// without losing a request, and releases the worker.
func (w *Worker) Run(ctx context.Context) error {
	defer w.close()
	defer w.drain()
	waiter, err := sock.NewWaiter(ctx, w.socket.FD(), w.sender.FD())
	if err != nil {
		return err
	}
	defer waiter.Close()

	for ctx.Err() == nil {
		redirected := w.queue.Redirected()
		if w.serveBatch() {
			continue
		}
		// The ring is empty, so whatever was counted in and has not come was
		// dropped on the way, or is about to arrive: neither is a backlog.
		w.taken = redirected
		w.queue.SetTaken(redirected)
		if waiter.Wait(time.Second) {
			w.improvePairs(w.sender.Collect)
		}
	}
	return nil
}

// drain answers the requests that were redirected before the program heard "stop".
func (w *Worker) drain() {
	w.queue.Stop()
	const inFlight = 20 * time.Millisecond
	for deadline := time.Now().Add(inFlight); w.serveBatch() || time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
}

// serveBatch answers the requests that are waiting, and reports whether any were.
func (w *Worker) serveBatch() bool {
	frames := w.socket.Receive()
	if len(frames) == 0 {
		return false
	}
	w.begin()
	for _, f := range frames {
		w.serve(f)
	}
	w.flush()
	w.socket.Release()
	w.taken += uint64(len(frames))
	w.queue.SetTaken(w.taken)
	w.improvePairs(w.sender.Collect)
	return true
}

// serve turns a redirected frame into its reply, where it lies.
func (w *Worker) serve(redirected []byte) {
	var d frame.Datagram
	if len(redirected) < handoverLen || d.Parse(redirected[handoverLen:]) != bpf.None {
		w.counters.Drop(bpf.Malformed)
		return
	}
	received := ntp.TAI(binary.NativeEndian.Uint64(redirected))
	payload, outcome := w.respond(d.Payload, d.SourcePort(), received)
	if payload == nil {
		return
	}
	w.frames = append(w.frames, d.TurnAround(payload))
	w.pending = append(w.pending, pendingReply{outcome, d.IPv6})
	// A basic reply carries its own transmit time, which ages while it waits.
	if !outcome.Interleaved {
		w.send(len(w.frames) - 1)
	}
}

func (w *Worker) flush() { w.send(0) }

// send sends the waiting replies from one of them on.
func (w *Worker) send(from int) {
	for next := from; next < len(w.frames); {
		sent := w.sender.Send(w.frames[next:])
		for _, p := range w.pending[next : next+max(sent, 1)] {
			w.count(p.outcome, p.ipv6, sent > 0)
		}
		next += max(sent, 1)
	}
	w.frames, w.pending = w.frames[:from], w.pending[:from]
}
