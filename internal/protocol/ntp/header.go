package ntp

import "encoding/binary"

const (
	// Port is NTP's well-known UDP port.
	Port = 123
	// HeaderLen is the length of a packet with no extension fields or MAC.
	HeaderLen = 48
)

// Mode is a packet's association mode.
type Mode uint8

// The modes of RFC 5905, figure 10.
const (
	ModeNone Mode = iota
	ModeActive
	ModePassive
	ModeClient
	ModeServer
	ModeBroadcast
	ModeControl
	ModePrivate
)

func (m Mode) String() string {
	return [...]string{"none", "symmetric_active", "symmetric_passive", "client", "server", "broadcast", "control", "private"}[m&7]
}

// Leap is the leap indicator.
type Leap uint8

// The leap indicators of RFC 5905, figure 9.
const (
	LeapNone Leap = iota
	LeapInsert
	LeapDelete
	LeapUnsynchronised
)

func (l Leap) String() string {
	return [...]string{"none", "insert", "delete", "unsynchronised"}[l&3]
}

// Header is the packet header of versions 1 to 4 (RFC 5905, figure 8). Version 5
// has the same shape; header5.go has its meanings.
type Header struct {
	Leap           Leap
	Version        uint8
	Mode           Mode
	Stratum        uint8
	Poll           int8
	Precision      int8
	RootDelay      Short
	RootDispersion Short
	ReferenceID    ReferenceID
	Reference      Timestamp
	Origin         Timestamp
	Receive        Timestamp
	Transmit       Timestamp
}

// Decode reads the header from b, which holds at least HeaderLen bytes.
func (h *Header) Decode(b []byte) {
	b = b[:HeaderLen]
	h.Leap, h.Version, h.Mode = splitFlags(b[0])
	h.Stratum, h.Poll, h.Precision = b[1], int8(b[2]), int8(b[3])
	h.RootDelay = Short(binary.BigEndian.Uint32(b[4:]))
	h.RootDispersion = Short(binary.BigEndian.Uint32(b[8:]))
	h.ReferenceID = ReferenceID(binary.BigEndian.Uint32(b[12:]))
	h.Reference = Timestamp(binary.BigEndian.Uint64(b[16:]))
	h.Origin = Timestamp(binary.BigEndian.Uint64(b[24:]))
	h.Receive = Timestamp(binary.BigEndian.Uint64(b[32:]))
	h.Transmit = Timestamp(binary.BigEndian.Uint64(b[40:]))
}

// Append appends the encoded header to b.
func (h *Header) Append(b []byte) []byte {
	b = append(b, joinFlags(h.Leap, h.Version, h.Mode), h.Stratum, byte(h.Poll), byte(h.Precision))
	b = binary.BigEndian.AppendUint32(b, uint32(h.RootDelay))
	b = binary.BigEndian.AppendUint32(b, uint32(h.RootDispersion))
	b = binary.BigEndian.AppendUint32(b, uint32(h.ReferenceID))
	b = binary.BigEndian.AppendUint64(b, uint64(h.Reference))
	b = binary.BigEndian.AppendUint64(b, uint64(h.Origin))
	b = binary.BigEndian.AppendUint64(b, uint64(h.Receive))
	return binary.BigEndian.AppendUint64(b, uint64(h.Transmit))
}

// Synchronised reports whether the sender vouches for its time.
func (h *Header) Synchronised() bool {
	vouches := h.Leap != LeapUnsynchronised
	if h.Version == 5 {
		vouches = h.Flags()&FlagSynchronised != 0
	}
	return vouches && h.Stratum >= 1 && h.Stratum <= MaxStratum
}

// MaxStratum is the highest stratum that still counts as synchronised.
const MaxStratum = 15

func splitFlags(b byte) (Leap, uint8, Mode) { return Leap(b >> 6), b >> 3 & 7, Mode(b & 7) }

func joinFlags(l Leap, version uint8, m Mode) byte { return byte(l)<<6 | version<<3 | byte(m) }
