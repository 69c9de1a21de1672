package associations

import (
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/host/sock"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/userspace/internal/serving"
)

// destination is what peers and broadcasts have in common.
type destination struct {
	Target
	ifindex int
	failing bool
	// line is served time less monotonic time, as it was at the last packet.
	line ntp.Timestamp
}

// jumped reports whether served time has jumped since the last call, an interval
// ago, so that the times kept from before are no use.
func (d *destination) jumped(m *serving.Snapshot, now ntp.Timestamp, interval time.Duration) bool {
	last := d.line
	d.line = now.Add(-m.Now.Mono)
	return d.line.Sub(last).Abs() > interval/100+time.Millisecond
}

// header starts a packet, and returns the time at which it will leave.
func (d *destination) header(m *serving.Snapshot, mode ntp.Mode, interval time.Duration) (ntp.Header, ntp.Timestamp) {
	h := ntp.Header{Version: 4, Mode: mode, Poll: int8(math.Round(math.Log2(interval.Seconds())))}
	m.Clock.Describe(&h, m.Now.TAI, m.Clock.Time(m.Now.TAI))
	return h, m.Clock.Time(m.Current())
}

func (d *destination) transmit(a *Group, h *ntp.Header) bool {
	packet := h.Append(nil)
	if d.Key != nil {
		packet = d.Key.Sign(packet, h.Version)
	}
	err := sock.SendTo(a.socket.FDFor(d.Address.Addr()), packet, d.Address, d.ifindex, a.TTL, unix.SOF_TIMESTAMPING_TX_SOFTWARE)
	if err != nil && !d.failing {
		a.log.Warn(fmt.Sprintf("cannot send to %s", d.Address), "reason", err)
	}
	d.failing = err != nil
	return err == nil
}
