package userspace

import (
	"xdpntp/internal/bpf"
	"xdpntp/internal/ntp"
)

type broadcast struct {
	talker
	state ntp.Broadcaster
}

func (b *broadcast) send(a *associated, m *moment) bool {
	h, now := b.header(m, ntp.ModeBroadcast, a.BroadcastInterval)
	if b.jumped(m, now, a.BroadcastInterval) || !h.Synchronised() {
		b.state = ntp.Broadcaster{}
	}
	if !h.Synchronised() {
		return false
	}
	if b.state.Send(&h, now); b.transmit(a, &h) {
		a.socket.counters.Count(bpf.BroadcastSent)
	} else {
		b.state = ntp.Broadcaster{}
	}
	return true
}
