package userspace

import (
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/frame"
	"xdpntp/internal/ntp"
)

// handedOver is a frame from the program.
type handedOver struct {
	frame.Datagram
	arrival
}

// maxBasicWait is how long a basic reply may wait for others in its batch. Its
// transmit time ages meanwhile, so a lone request's does not wait at all.
const maxBasicWait = 25 * time.Microsecond

// stampedAtOnce keeps the kernel's copies of sent replies in the processor's cache.
const stampedAtOnce = 32

// serveBatch answers the requests that are waiting, and reports whether any were.
func (w *worker) serveBatch() bool {
	frames := w.ring.Receive()
	if len(frames) == 0 {
		return false
	}
	w.begin()
	for waiting := w.requests[:w.parse(frames)]; len(waiting) > 0; {
		count := min(len(waiting), len(w.exchanges))
		w.serve(waiting[:count])
		waiting = waiting[count:]
		if len(w.stamped.frames) >= stampedAtOnce {
			w.flush()
			w.collect()
		}
	}
	w.flush()
	w.ring.Release()
	w.taken += uint64(len(frames))
	w.queue.SetTaken(w.taken)
	w.collect()
	return true
}

func (w *worker) collect() {
	if w.ledger.owed > 0 {
		w.improvePairs(w.stamped.Collect)
	}
}

// parse fills w.requests, and fetches ahead the pairs that they will need.
func (w *worker) parse(frames [][]byte) (count int) {
	lookups := w.lookups[:0]
	for _, f := range frames {
		r := &w.requests[count]
		handover, ok := r.ParseHandover(f)
		if !ok || len(r.Payload) < ntp.HeaderLen {
			w.counters.Drop(bpf.Malformed)
			continue
		}
		r.payload, r.sourcePort, r.received = r.Payload, r.SourcePort(), ntp.TAI(handover.ReceivedTAI)
		r.verdict.Excess = handover.Flags&bpf.HandoverExcess != 0
		r.verdict.Kiss = handover.Flags&bpf.HandoverKiss != 0
		if count == 0 {
			w.oldest = r.received
		}
		count++
		if earlier := ntp.PairAskedFor(r.Payload); earlier.Saved() {
			lookups = append(lookups, earlier, w.clock.Time(r.received))
		}
	}
	w.pairs.Warm(lookups)
	return count
}

// serve turns a few requests into their replies, where they lie.
func (w *worker) serve(requests []handedOver) {
	for i := range requests {
		w.exchanges[i].arrival = &requests[i].arrival
	}
	w.respond(len(requests))
	for i := range requests {
		r, e := &requests[i], &w.exchanges[i]
		if e.reply == nil {
			continue
		}
		out := &w.plain
		if e.outcome.Saved {
			out = &w.stamped
		}
		out.add(r.TurnAround(e.reply, w.gate.TrafficClass()), replyKind{e.outcome, r.IPv6})
		if w.basicSince == 0 && !e.outcome.Interleaved {
			w.basicSince = e.sending
		}
	}
	// Sending those ahead of it takes about a microsecond each.
	if w.basicSince != 0 && w.sending.Sub(w.basicSince)+time.Duration(w.plain.basic+w.stamped.basic)*time.Microsecond > maxBasicWait {
		w.flush()
	}
}

func (w *worker) flush() {
	w.send(&w.plain)
	if w.pacer != nil && len(w.stamped.frames) > 0 {
		w.pacer.take(&w.stamped, w.oldest)
	}
	w.send(&w.stamped)
	w.basicSince, w.shares = 0, 0
}
