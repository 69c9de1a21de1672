package associations

import (
	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/userspace/internal/serving"
)

type broadcast struct {
	destination
	state ntp.Broadcaster
}

func (b *broadcast) send(a *Group, m *serving.Snapshot) bool {
	h, now := b.header(m, ntp.ModeBroadcast, a.BroadcastInterval)
	jumped := b.jumped(m, now, a.BroadcastInterval)
	if jumped || !h.Synchronised() {
		b.state = ntp.Broadcaster{}
	}
	if !h.Synchronised() {
		return false
	}
	b.state.Send(&h, now)
	sent := b.transmit(a, &h)
	if sent {
		a.socket.Count(bpf.BroadcastSent)
	} else {
		b.state = ntp.Broadcaster{}
	}
	return true
}
