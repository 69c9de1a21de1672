package worker

import (
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/frame"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/userspace/internal/respond"
)

// handedOver is a frame from the program.
type handedOver struct {
	frame.Datagram
	request respond.Request
}

// maxBasicWait is how long a basic reply may wait for others in its batch. Its
// transmit time ages meanwhile, so a lone request's does not wait at all.
const maxBasicWait = 25 * time.Microsecond

// stampedAtOnce keeps the kernel's copies of sent replies in the processor's cache.
const stampedAtOnce = 32

// serveBatch answers the requests that are waiting, and reports whether any were.
func (w *worker) serveBatch() bool {
	frames := w.source.Receive()
	if len(frames) == 0 {
		return false
	}
	w.Begin()
	for waiting := w.requests[:w.parse(frames)]; len(waiting) > 0; {
		count := min(len(waiting), len(w.Exchanges))
		w.serve(waiting[:count])
		waiting = waiting[count:]
		if len(w.stamped.frames) >= stampedAtOnce {
			w.flush()
			w.collect()
		}
	}
	w.flush()
	w.source.Release()
	w.taken += uint64(len(frames))
	w.queue.SetTaken(w.taken)
	w.collect()
	return true
}

func (w *worker) collect() {
	if w.StampsOwed() {
		w.ImprovePairs(w.stamped.Collect)
	}
}

// parse fills w.requests, and fetches ahead the pairs that they will need.
func (w *worker) parse(frames [][]byte) (count int) {
	lookups := w.lookups[:0]
	for _, f := range frames {
		r := &w.requests[count]
		handover, ok := r.ParseHandover(f)
		if !ok || len(r.Payload) < ntp.HeaderLen {
			w.Counters.Drop(bpf.Malformed)
			continue
		}
		r.request.Data, r.request.SourcePort, r.request.Received = r.Payload, r.SourcePort(), ntp.TAI(handover.ReceivedTAI)
		r.request.Verdict.Excess = handover.Flags&bpf.HandoverExcess != 0
		r.request.Verdict.Kiss = handover.Flags&bpf.HandoverKiss != 0
		if count == 0 {
			w.oldest = r.request.Received
		}
		count++
		if earlier := ntp.PairAskedFor(r.Payload); earlier.Saved() {
			lookups = append(lookups, earlier, w.Clock.Time(r.request.Received))
		}
	}
	w.Pairs.Warm(lookups)
	return count
}

// serve turns a few requests into their replies, where they lie.
func (w *worker) serve(requests []handedOver) {
	for i := range requests {
		w.Exchanges[i].Request = &requests[i].request
	}
	w.Respond(len(requests))
	latest := w.basicSince
	for i := range requests {
		r, e := &requests[i], &w.Exchanges[i]
		if e.Reply == nil {
			continue
		}
		latest = e.Sending
		out := &w.plain
		if e.Outcome.Saved {
			out = &w.stamped
		}
		out.add(r.TurnAround(e.Reply, w.Gate.TrafficClass()), respond.ReplyKind{Outcome: e.Outcome, IPv6: r.IPv6})
		if w.basicSince == 0 && !e.Outcome.Interleaved {
			w.basicSince = e.Sending
		}
	}
	// Sending those ahead of it takes about a microsecond each.
	if w.basicSince != 0 && latest.Sub(w.basicSince)+time.Duration(w.plain.basic+w.stamped.basic)*time.Microsecond > maxBasicWait {
		w.flush()
	}
}

func (w *worker) flush() {
	w.plain.send(&w.Responder)
	if w.pacer != nil && len(w.stamped.frames) > 0 {
		w.pacer.take(&w.stamped, w.oldest)
	}
	w.stamped.send(&w.Responder)
	w.basicSince = 0
	w.Sent()
}
