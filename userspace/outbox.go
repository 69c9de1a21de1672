package userspace

import (
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/userspace/internal/stamp"
)

// outbox is replies that wait to be sent together.
type outbox struct {
	stamp.Transmitter
	frames  [][]byte
	replies []replyKind
}

// maxBasicWait is how long a basic reply may wait for others in its batch. Its
// transmit time ages meanwhile, so a lone request's does not wait at all.
const maxBasicWait = 25 * time.Microsecond

// serve turns a request into its reply, where it lies.
func (w *worker) serve(r *handedOver) {
	payload, outcome := w.respond(r.Payload, r.SourcePort(), r.received, false)
	if payload == nil {
		return
	}
	out := &w.plain
	if outcome.Saved {
		out = &w.stamped
	}
	out.frames, out.replies = append(out.frames, r.TurnAround(payload)), append(out.replies, replyKind{outcome, r.IPv6})
	if last := len(out.frames) - 1; w.basicSince == 0 && !outcome.Interleaved {
		// It goes ahead of the interleaved replies, which can wait.
		out.frames[0], out.frames[last] = out.frames[last], out.frames[0]
		out.replies[0], out.replies[last] = out.replies[last], out.replies[0]
		w.basicSince = w.sending
	}
	// Sending those ahead of it takes about a microsecond each.
	if w.basicSince != 0 && w.sending.Sub(w.basicSince)+time.Duration(len(out.frames))*time.Microsecond > maxBasicWait {
		w.flush()
	}
}

func (w *worker) flush() {
	for _, out := range [...]*outbox{&w.plain, &w.stamped} {
		for next := 0; next < len(out.frames); {
			sent := out.Send(out.frames[next:])
			w.countSent(out.replies[next : next+sent]...)
			if next += sent; sent == 0 {
				w.counters.Drop(bpf.SendFailed)
				next++
			}
		}
		out.frames, out.replies = out.frames[:0], out.replies[:0]
	}
	w.basicSince = 0
}
