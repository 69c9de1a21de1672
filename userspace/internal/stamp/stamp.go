// Package stamp sends replies and finds out when they left.
package stamp

import (
	"encoding/binary"

	"xdpntp/internal/bpf"
	"xdpntp/internal/frame"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sock"
)

// Stamp is when one reply left. It names the reply by its receive time, read
// from the very packet that was stamped, so no stamp can go to the wrong reply.
type Stamp struct {
	Reply ntp.Timestamp
	// Software is a time of the system clock and Hardware of the NIC's, in
	// nanoseconds. One of them is 0.
	Software, Hardware int64
	// Shared means that other replies got the same time, so it is not this one's.
	Shared bool
}

// Transmitter sends frames by a way that yields transmit timestamps.
type Transmitter interface {
	// Send sends frames in order until one fails, and returns how many went.
	Send(frames [][]byte) int
	// Collect returns some of the stamps that have come, and whether there may
	// be more. They last until the next call.
	Collect() (stamps []Stamp, more bool)
	// FD is ready for poll when stamps have come.
	FD() int
	// Silent reports whether stamps are to come that will not make FD ready.
	Silent() bool
	Close()
}

// Collector reads stamps from a socket's error queue.
type Collector struct {
	fd     int
	inbox  *sock.Inbox
	stamps []Stamp
}

// NewCollector reads up to batch stamps at a time.
func NewCollector(fd, batch int) *Collector {
	const maxFrame = 1600
	return &Collector{fd: fd, inbox: sock.NewInbox(batch, maxFrame), stamps: make([]Stamp, 0, batch)}
}

// Collect returns some of the stamps that have come, and whether there may be more.
func (c *Collector) Collect() (stamps []Stamp, more bool) {
	messages := c.inbox.ReceiveSent(c.fd)
	stamps = c.stamps[:0]
	for i := range messages {
		if reply, ok := replyIn(messages[i].Data()); ok {
			control := messages[i].Control()
			stamps = append(stamps, Stamp{Reply: reply, Software: control.Software, Hardware: control.Hardware})
		}
	}
	return stamps, len(messages) == c.inbox.Cap()
}

// replyIn returns the receive time in a packet as the driver saw it.
func replyIn(packet []byte) (receive ntp.Timestamp, ok bool) {
	const receiveOffset = 32
	var d frame.Datagram
	if d.Parse(packet) != bpf.None && d.ParseIP(packet) != bpf.None || len(d.Payload) < ntp.HeaderLen {
		return 0, false
	}
	return ntp.Timestamp(binary.BigEndian.Uint64(d.Payload[receiveOffset:])), true
}
