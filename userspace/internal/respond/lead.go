package respond

import (
	"time"

	"xdpntp/internal/protocol/ntp"
)

// lead is how a lone reply comes to leave at its transmit time, although it is signed after that
// has been written. The time is set ahead by as long as signing has lately taken, and the reply waits for it.
type lead struct {
	ahead time.Duration
	// read is when the clock was read for the replies that are to wait, or 0.
	read ntp.TAI
}

const maxLead = 50 * time.Microsecond

// start returns the transmit time for a reading of the clock.
func (l *lead) start(now ntp.TAI) ntp.TAI {
	l.read = now
	return now.Add(l.ahead)
}

// finish notes when the replies were ready.
func (l *lead) finish(now ntp.TAI) {
	took := now.Sub(l.read)
	l.ahead = min(max(took+took/4, l.ahead-l.ahead/16), maxLead)
	l.read = 0
}

// AwaitSending returns once the replies so far may be sent.
func (r *Responder) AwaitSending() {
	if r.lead.read == 0 {
		return
	}
	now := r.Current()
	r.lead.finish(now)
	for now.Add(r.SendDelay) < r.sending { // sleeping would take far longer
		now = r.Current()
	}
}
