package userspace

import (
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/ntp"
	"xdpntp/internal/sock"
)

// talker is what peers and broadcasts have in common.
type talker struct {
	Target
	ifindex int
	failing bool
	// line is served time less monotonic time, as it was at the last packet.
	line ntp.Timestamp
}

// jumped reports whether served time has jumped since the last call, an interval
// ago, so that the times kept from before are no use.
func (t *talker) jumped(m *moment, now ntp.Timestamp, interval time.Duration) bool {
	last := t.line
	t.line = now.Add(-m.now.Mono)
	return t.line.Sub(last).Abs() > interval/100+time.Millisecond
}

// header starts a packet, and returns the time at which it will leave.
func (t *talker) header(m *moment, mode ntp.Mode, interval time.Duration) (ntp.Header, ntp.Timestamp) {
	h := ntp.Header{Version: 4, Mode: mode, Poll: int8(math.Round(math.Log2(interval.Seconds())))}
	m.clock.Describe(&h, m.now.TAI, m.clock.Time(m.now.TAI))
	return h, m.clock.Time(m.current())
}

func (t *talker) transmit(a *associated, h *ntp.Header) bool {
	packet := h.Append(nil)
	if t.Key != nil {
		packet = t.Key.Sign(packet, h.Version)
	}
	err := sock.SendTo(a.socket.fdFor(t.Address.Addr()), packet, t.Address, t.ifindex, a.TTL, unix.SOF_TIMESTAMPING_TX_SOFTWARE)
	if err != nil && !t.failing {
		a.log.Warn(fmt.Sprintf("cannot send to %s", t.Address), "reason", err)
	}
	t.failing = err != nil
	return err == nil
}
