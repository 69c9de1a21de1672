// Package stamp sends replies and finds out when they left.
package stamp

import (
	"slices"

	"xdpntp/internal/host/sock"
	"xdpntp/internal/protocol/frame"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/protocol/ptp"
)

// Stamp is when one packet left. Its header is read from the very packet that
// was stamped, so no stamp can go to the wrong one.
type Stamp struct {
	Packet ntp.Header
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
	// Rehearse makes the next Send quicker after a pause. It sends nothing.
	Rehearse()
	// Collect returns some of the stamps that have come, and whether there may
	// be more. They last until the next call.
	Collect() (stamps []Stamp, more bool)
	// FDs are ready for poll when stamps have come.
	FDs() []int
	// Silent reports whether stamps are to come that will not make FDs ready.
	Silent() bool
	Close()
}

// Collector reads stamps from a socket's error queue.
type Collector struct {
	fd     int
	inbox  *sock.Inbox
	stamps []Stamp
	// ports, unless empty, are the only source ports whose packets are wanted.
	ports []uint16
}

// NewCollector reads up to batch stamps at a time.
func NewCollector(fd, batch int) *Collector {
	return &Collector{fd: fd, inbox: sock.NewInbox(batch, frame.MaxHeaderLen+ptp.MaxHeaderLen+ntp.HeaderLen).Anonymous(), stamps: make([]Stamp, 0, batch)}
}

// Collect returns some of the stamps that have come, and whether there may be more.
func (c *Collector) Collect() (stamps []Stamp, more bool) {
	messages := c.inbox.ReceiveSent(c.fd)
	stamps = c.stamps[:0]
	for i := range messages {
		control := messages[i].Control()
		stamps = appendStamp(stamps, Stamp{Software: control.Software, Hardware: control.Hardware}, messages[i].Data(), c.ports)
	}
	return stamps, len(messages) == c.inbox.Cap()
}

// appendStamp adds a stamp for a packet as the driver saw it, if that can be read.
func appendStamp(stamps []Stamp, s Stamp, packet []byte, ports []uint16) []Stamp {
	payload, from := frame.SentPayload(packet)
	payload = ptp.Skip(payload)
	if len(payload) < ntp.HeaderLen || len(ports) > 0 && !slices.Contains(ports, from) {
		return stamps
	}
	stamps = append(stamps, s)
	stamps[len(stamps)-1].Packet.Decode(payload)
	return stamps
}
