package worker

import (
	"time"

	"xdpntp/internal/protocol/ntp"
)

// coldAfter is the pause after which a send takes some microseconds to reach the driver.
const coldAfter = time.Millisecond

// sendDelay is the least time that a lone reply has lately taken to reach the driver, after a pause.
type sendDelay struct {
	// least has one for the span of replies that is filling, and one for the span before.
	least [2]time.Duration
	// pause is the shortest before any of those.
	pause [2]time.Duration
	count int
}

const delaySpan, fewestDelays = 32, 8

func (d *sendDelay) note(delay, pause time.Duration) {
	switch {
	case d.count == 0:
		d.least, d.pause = [2]time.Duration{delay, delay}, [2]time.Duration{pause, pause}
	case d.count%delaySpan == 0:
		d.least, d.pause = [2]time.Duration{delay, d.least[0]}, [2]time.Duration{pause, d.pause[0]}
	}
	d.least[0], d.pause[0] = min(d.least[0], delay), min(d.pause[0], pause)
	d.count++
}

// assured is what the next reply can be counted on to take: a third of the least, since it may find a warmer
// cache. Replies after longer pauses than its own say too little of that.
func (d *sendDelay) assured(pause time.Duration) time.Duration {
	const most = 20 * time.Microsecond
	if d.count < fewestDelays || pause < min(d.pause[0], d.pause[1])*3/4 {
		return 0
	}
	return min(max(min(d.least[0], d.least[1]), 0)/3, most)
}

// isLone reports whether a request has come by itself after a pause, and gets a basic reply.
func (w *worker) isLone(requests []handedOver) bool {
	interleaved := ntp.PairAskedFor(requests[0].request.Data).Saved()
	return len(requests) == 1 && !interleaved && w.Now.TAI.Sub(w.lastSent) >= coldAfter
}

func (w *worker) prepareLone() {
	w.SendDelay = w.delay.assured(w.Now.TAI.Sub(w.lastSent))
	w.timed.Rehearse()
}

// measureDelay reads the driver's timestamp of the lone reply that has just been sent.
func (w *worker) measureDelay(sending ntp.TAI) {
	stamps, _ := w.timed.Collect()
	if len(stamps) > 0 {
		left := w.Now.FromWall(stamps[len(stamps)-1].Software)
		w.delay.note(left.Sub(sending)+w.SendDelay, w.Now.TAI.Sub(w.lastSent))
	}
}
