package userspace

import (
	"context"
	"encoding/binary"
	"log/slog"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/frame"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sock"
	"xdpntp/maps"
	"xdpntp/userspace/internal/stamp"
	"xdpntp/userspace/internal/xsk"
)

// worker answers what XDP hands over from one receive queue: interleaved and
// authenticated requests, and version 5's less common ones.
type worker struct {
	responder
	ring   *xsk.Socket
	sender stamp.Transmitter
	queue  maps.Queue
	taken  uint64
	// vanished counts the looks, since the last request came, that found some gone astray.
	vanished int
	log      *slog.Logger

	// Replies that wait to be sent together.
	frames  [][]byte
	pending []pendingReply
}

type pendingReply struct {
	outcome ntp.Outcome
	ipv6    bool
}

var handoverLen = binary.Size(bpf.Handover{})

// newWorker has the program send a queue's interleaved requests to a worker,
// which must be run at once. h is nil for software timestamps.
func (s *Server) newWorker(i *Interface, queue int, h *hardware) (*worker, error) {
	socket, err := openQueue(i.Ifindex, queue, h)
	if err != nil {
		return nil, err
	}
	w := &worker{ring: socket, frames: make([][]byte, 0, xsk.Batch), pending: make([]pendingReply, 0, xsk.Batch)}
	if w.sender, err = stamp.NewPacketSocket(i.Ifindex, xsk.Batch, h != nil); err != nil {
		socket.Close()
		return nil, err
	}
	if socket.Sender() != nil {
		w.sender = stamp.NewZeroCopy(socket.Sender(), w.sender)
	}
	if w.queue, err = i.Maps.OpenQueue(queue, socket.FD(), xsk.Backlog); err != nil {
		w.close()
		return nil, err
	}
	w.server, w.pairs, w.counters = s, i.Maps.Pairs(), w.queue.Counters()
	if h != nil {
		w.nic = i.Maps
	}
	w.taken = w.queue.Taken()
	return w, nil
}

func (w *worker) close() {
	w.sender.Close()
	w.ring.Close()
}

// run serves until the context ends, then hands the queue back to the program
// without losing a request, and releases the worker.
func (w *worker) run(ctx context.Context) error {
	defer w.close()
	defer w.drain()
	waiter, err := sock.NewWaiter(ctx, w.ring.FD(), w.sender.FD())
	if err != nil {
		return err
	}
	defer waiter.Close()

	const soon = 100 * time.Microsecond
	for pause := soon; ctx.Err() == nil; {
		redirected := w.queue.Redirected()
		if w.serveBatch() {
			pause, w.vanished = soon, 0
			continue
		}
		// The ring is empty, so whatever was counted in and has not come was
		// dropped on the way, or is about to arrive: neither is a backlog.
		w.noteVanished(int64(redirected - w.taken))
		w.taken = redirected
		w.queue.SetTaken(redirected)
		timeout := time.Second
		if w.sender.Silent() {
			timeout, pause = pause, min(2*pause, stampPatience)
		}
		if waiter.Wait(timeout) {
			w.improvePairs(w.sender.Collect)
		}
	}
	return nil
}

// noteVanished gives the queue back to XDP if requests keep going astray, as
// when a stacked device runs the program on another device than our socket's.
func (w *worker) noteVanished(requests int64) {
	const patience = 3
	if requests <= 0 {
		return
	}
	if w.vanished++; w.vanished == patience {
		w.queue.Stop()
		w.log.Warn("redirected requests never reach this worker, so XDP answers them; attach to the underlying interface")
	}
}

// drain answers the requests that were redirected before the program heard "stop".
func (w *worker) drain() {
	w.queue.Stop()
	const inFlight = 20 * time.Millisecond
	for deadline := time.Now().Add(inFlight); w.serveBatch() || time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
}

// serveBatch answers the requests that are waiting, and reports whether any were.
func (w *worker) serveBatch() bool {
	frames := w.ring.Receive()
	if len(frames) == 0 {
		return false
	}
	w.begin()
	for _, f := range frames {
		w.serve(f)
	}
	w.flush()
	w.ring.Release()
	w.taken += uint64(len(frames))
	w.queue.SetTaken(w.taken)
	w.improvePairs(w.sender.Collect)
	return true
}

// serve turns a redirected frame into its reply, where it lies.
func (w *worker) serve(redirected []byte) {
	var d frame.Datagram
	if len(redirected) < handoverLen || d.Parse(redirected[handoverLen:]) != bpf.None {
		w.counters.Drop(bpf.Malformed)
		return
	}
	received := ntp.TAI(binary.NativeEndian.Uint64(redirected))
	payload, outcome := w.respond(d.Payload, d.SourcePort(), received, false)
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

func (w *worker) flush() { w.send(0) }

// send sends the waiting replies from one of them on.
func (w *worker) send(from int) {
	for next := from; next < len(w.frames); {
		sent := w.sender.Send(w.frames[next:])
		for _, p := range w.pending[next : next+max(sent, 1)] {
			w.count(p.outcome, p.ipv6, sent > 0)
		}
		next += max(sent, 1)
	}
	w.frames, w.pending = w.frames[:from], w.pending[:from]
}
