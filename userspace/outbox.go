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

func (out *outbox) add(frame []byte, kind replyKind) {
	out.frames = append(out.frames, frame)
	out.replies = append(out.replies, kind)
}

// truncate keeps the first n replies.
func (out *outbox) truncate(n int) {
	out.frames = out.frames[:n]
	out.replies = out.replies[:n]
}

const (
	// maxRingWait is how long one batch's interleaved replies may wait, in all, for
	// room in the NIC's transmit ring. A basic reply's time would go stale.
	maxRingWait = 10 * time.Millisecond
	ringPause   = 100 * time.Microsecond
)

// send empties an outbox, and counts what became of each reply.
func (r *responder) send(out *outbox) {
	var waited time.Duration
	for next := 0; next < len(out.frames); {
		sent := out.Send(out.frames[next:])
		r.countSent(out.replies[next : next+sent]...)
		next += sent
		switch {
		case sent > 0:
		case out.replies[next].Interleaved && waited < maxRingWait:
			start := time.Now()
			time.Sleep(ringPause)
			waited += time.Since(start)
		default:
			r.counters.Drop(bpf.SendFailed)
			next++
		}
	}
	out.truncate(0)
}
