package stamp

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"xdpntp/internal/sock"
)

// packetSocket transmits by AF_PACKET, with the driver's timestamps and the
// NIC's. AF_XDP in copy mode has none worth serving: it stamps a buffer when that is freed,
// which may be long after the packet left.
type packetSocket struct {
	*Collector
	outbox *sock.Outbox
}

// NewPacketSocket opens a transmitter for up to batch frames at a time.
func NewPacketSocket(ifindex, batch int, hardware bool) (Transmitter, error) {
	flags := unix.SOF_TIMESTAMPING_TX_SOFTWARE
	if hardware {
		// Both, since a NIC that is busy skips its own in silence.
		flags |= unix.SOF_TIMESTAMPING_TX_HARDWARE | unix.SOF_TIMESTAMPING_OPT_TX_SWHW
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0) // protocol 0 receives nothing
	if err != nil {
		return nil, fmt.Errorf("opening a packet socket (it takes CAP_NET_RAW): %w", err)
	}
	sock.GrowBuffers(fd, 1<<20)
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1), // as XDP's replies do
		sock.Timestamp(fd, flags),
		unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: ifindex}))
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("setting up a packet socket: %w", err)
	}
	return &packetSocket{Collector: NewCollector(fd, batch), outbox: sock.NewOutbox(batch)}, nil
}

func (p *packetSocket) Send(frames [][]byte) int { return p.outbox.Send(p.fd, frames) }

func (p *packetSocket) FD() int { return p.fd }

func (p *packetSocket) Silent() bool { return false }

func (p *packetSocket) Close() { unix.Close(p.fd) }
