package worker

import (
	"net/netip"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/frame"
	"xdpntp/userspace/internal/respond"
	"xdpntp/userspace/internal/stamp"
)

// outbox is replies that wait to be sent together.
type outbox struct {
	stamp.Transmitter
	frames  [][]byte
	replies []respond.ReplyKind
	// basic is how many replies at the front are basic ones.
	basic int
	// patience is how long a batch's interleaved replies may wait, in all, for room in the transmit ring.
	patience time.Duration
}

// add puts a basic reply ahead of the interleaved ones, which can wait.
func (out *outbox) add(frame []byte, kind respond.ReplyKind) {
	last := len(out.frames)
	out.frames = append(out.frames, frame)
	out.replies = append(out.replies, kind)
	if !kind.Interleaved {
		out.frames[last], out.frames[out.basic] = out.frames[out.basic], frame
		out.replies[last], out.replies[out.basic] = out.replies[out.basic], kind
		out.basic++
	}
}

// truncate keeps the first n replies. No more are added before those are sent.
func (out *outbox) truncate(n int) {
	out.frames = out.frames[:n]
	out.replies = out.replies[:n]
	out.basic = 0
}

const ringPause = 100 * time.Microsecond

// send empties an outbox, and counts what became of each reply.
func (out *outbox) send(r *respond.Responder) {
	var waited time.Duration
	for next := 0; next < len(out.frames); {
		sent := out.Send(out.frames[next:])
		r.CountSent(out.replies[next : next+sent]...)
		next += sent
		switch {
		case sent > 0:
		case out.replies[next].Interleaved && waited < out.patience:
			start := time.Now()
			time.Sleep(ringPause)
			waited += time.Since(start)
		default:
			r.CountUnsent(addressee(out.frames[next]))
			next++
		}
	}
	out.truncate(0)
}

func addressee(reply []byte) netip.Addr {
	var d frame.Datagram
	why := d.Parse(reply)
	if why != bpf.None {
		return netip.IPv6Unspecified()
	}
	return d.Destination().Addr()
}
