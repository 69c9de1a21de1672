// Package chrony reads chronyd's state by its command protocol, version 6.
//
// facebook/time has a client for it, but without the smoothing report, and it
// does not match replies to requests: a late reply would be taken for a new one.
package chrony

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	"xdpntp/internal/protocol/ntp"
)

const (
	protocolVersion  = 6
	typeRequest      = 1
	typeReply        = 2
	requestHeaderLen = 20
	replyHeaderLen   = 28

	statusOK           = 0
	statusUnauthorised = 2
	statusNotEnabled   = 6
)

// command is a request's code, and its reply's code and length.
type command struct {
	name           string
	request, reply uint16
	length         int
}

var (
	tracking  = command{name: "tracking", request: 33, reply: 5, length: 76}
	smoothing = command{name: "smoothing", request: 51, reply: 13, length: 24}

	errNotEnabled = errors.New("not enabled")

	// ErrNotOpen means that chronyd keeps a command for its Unix socket.
	ErrNotOpen = errors.New("add it to `opencommands` in chrony.conf")
)

// Tracking is what `chronyc tracking` shows. Offsets are in seconds and rates
// in seconds per second.
type Tracking struct {
	ReferenceID ntp.ReferenceID
	// Source is the address of the selected source, if that is a server.
	Source    netip.Addr
	Stratum   uint8
	Leap      ntp.Leap
	Reference time.Time
	// Correction is chronyd's time less the system clock's.
	Correction float64
	// LastOffset is how far ahead the last measurement found chronyd's time.
	LastOffset float64
	// Frequency is how fast the system clock would gain if left alone.
	Frequency                 float64
	RootDelay, RootDispersion float64
}

// Tracking asks for the state of chronyd's clock.
func (c *Conn) Tracking() (Tracking, error) {
	b, err := c.exchange(tracking, 0)
	if err != nil {
		return Tracking{}, err
	}
	high := binary.BigEndian.Uint32(b[28:])
	if high == math.MaxInt32 { // a chronyd with a 32-bit time_t
		high = 0
	}
	return Tracking{
		Source:         address(b[4:]),
		ReferenceID:    ntp.ReferenceID(binary.BigEndian.Uint32(b)),
		Stratum:        uint8(min(binary.BigEndian.Uint16(b[24:]), math.MaxUint8)),
		Leap:           ntp.Leap(min(binary.BigEndian.Uint16(b[26:]), uint16(ntp.LeapUnsynchronised))),
		Reference:      time.Unix(int64(high)<<32|int64(binary.BigEndian.Uint32(b[32:])), int64(binary.BigEndian.Uint32(b[36:]))),
		Correction:     float(b[40:]),
		LastOffset:     float(b[44:]),
		Frequency:      float(b[52:]) / 1e6,
		RootDelay:      float(b[64:]),
		RootDispersion: float(b[68:]),
	}, nil
}

// address reads chrony's 20 bytes for one.
func address(b []byte) netip.Addr {
	const familyIPv4, familyIPv6 = 1, 2
	switch binary.BigEndian.Uint16(b[16:]) {
	case familyIPv4:
		return netip.AddrFrom4([4]byte(b))
	case familyIPv6:
		return netip.AddrFrom16([16]byte(b))
	}
	return netip.Addr{}
}

// Smoothing is what `smoothtime` adds to the time that chronyd serves.
type Smoothing struct {
	Enabled bool
	// Running means that Rate is changing.
	Running      bool
	Offset, Rate float64
}

// Smoothing asks for the state of `smoothtime`.
func (c *Conn) Smoothing() (Smoothing, error) {
	b, err := c.exchange(smoothing, 0)
	if errors.Is(err, errNotEnabled) {
		return Smoothing{}, nil
	}
	if err != nil {
		return Smoothing{}, err
	}
	return Smoothing{Enabled: true, Offset: float(b[4:]), Rate: float(b[8:]) / 1e6, Running: float(b[20:]) > 0}, nil
}

// exchange returns the body of the reply to a command.
func (c *Conn) exchange(cmd command, argument uint32) ([]byte, error) {
	// chronyd ignores a request that is shorter than its reply.
	request := make([]byte, replyHeaderLen+cmd.length)
	sequence := rand.Uint32()
	request[0], request[1] = protocolVersion, typeRequest
	binary.BigEndian.PutUint16(request[4:], cmd.request)
	binary.BigEndian.PutUint32(request[8:], sequence)
	binary.BigEndian.PutUint32(request[requestHeaderLen:], argument)
	err := c.conn.SetDeadline(time.Now().Add(c.timeout))
	if err != nil {
		return nil, cause(err)
	}
	_, err = c.conn.Write(request)
	if err != nil {
		return nil, cause(err)
	}

	reply := make([]byte, len(request))
	for {
		n, err := c.conn.Read(reply)
		if err != nil {
			return nil, cause(err)
		}
		if n < replyHeaderLen || reply[1] != typeReply || binary.BigEndian.Uint32(reply[16:]) != sequence {
			continue
		}
		switch status := binary.BigEndian.Uint16(reply[8:]); {
		case status == statusNotEnabled:
			return nil, errNotEnabled
		case status == statusUnauthorised:
			return nil, fmt.Errorf("it refuses the %s command; %w", cmd.name, ErrNotOpen)
		case status != statusOK:
			return nil, fmt.Errorf("command %d was refused with status %d", cmd.request, status)
		case reply[0] != protocolVersion || binary.BigEndian.Uint16(reply[6:]) != cmd.reply || n < len(reply):
			return nil, fmt.Errorf("the reply to command %d has an unknown format", cmd.request)
		}
		return reply[replyHeaderLen:], nil
	}
}

// float decodes chrony's number: a signed 7-bit exponent, then a signed 25-bit fraction.
func float(b []byte) float64 {
	const fractionBits = 25
	x := int32(binary.BigEndian.Uint32(b))
	return math.Ldexp(float64(x<<(32-fractionBits)>>(32-fractionBits)), int(x>>fractionBits)-fractionBits)
}
