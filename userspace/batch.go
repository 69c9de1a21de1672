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

// serveBatch answers the requests that are waiting, and reports whether any were.
func (w *worker) serveBatch() bool {
	frames := w.ring.Receive()
	if len(frames) == 0 {
		return false
	}
	w.begin()
	for i := range w.parse(frames) {
		w.serve(&w.requests[i])
	}
	w.flush()
	w.ring.Release()
	w.taken += uint64(len(frames))
	w.queue.SetTaken(w.taken)
	if w.ledger.owed > 0 {
		w.improvePairs(w.stamped.Collect)
	}
	return true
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

// serve turns a request into its reply, where it lies.
func (w *worker) serve(r *handedOver) {
	payload, outcome := w.respond(&r.arrival)
	if payload == nil {
		return
	}
	out := &w.plain
	if outcome.Saved {
		out = &w.stamped
	}
	out.add(r.TurnAround(payload, w.gate.TrafficClass()), replyKind{outcome, r.IPv6})
	if w.basicSince == 0 && !outcome.Interleaved {
		w.basicSince = w.sending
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
