// Package ptp carries NTP packets in PTP event messages, for cards that timestamp nothing else.
// bpf/ptp.h is the C twin.
//
// A message is a PTP header and an empty Delay_Req body, 44 bytes in all, and then one TLV with the packet.
package ptp

import (
	"encoding/binary"
	"time"

	"xdpntp/internal/protocol/ntp"
)

const (
	// Port is the one for PTP's event messages.
	Port = 319
	// Domain is chrony's default.
	Domain = 123

	// MaxHeaderLen is the most that stands in front of the NTP packet.
	MaxHeaderLen = tlvBodyOffset + len(ianaNTP)

	delayRequest  = 1 // Sync is 0
	version2      = 0x02
	version21     = 0x12
	flagUnicast   = 0x0400
	tlvOffset     = 44
	tlvBodyOffset = 48

	tlvExperimental   = 0x2023
	tlvOrganisation   = 0x0003
	tlvOrganisation21 = 0x8000
	// ianaNTP starts the body of an organisation's TLV: IANA's number, the subtype for NTP, and padding.
	ianaNTP = "\x00\x00\x5e" + "\x00\x00\x01" + "\x00\x00"
)

// Wrapper is what a message has beside its NTP packet.
type Wrapper struct {
	// Experimental is the form of chrony 4.2 to 4.8. The other is that of 4.9 and later.
	Experimental bool
	Domain       uint8
	Sequence     uint16
	// Correction is the time that switches say the message has spent in them.
	Correction time.Duration
}

// Len returns how much stands in front of the NTP packet.
func (w *Wrapper) Len() int {
	if w.Experimental {
		return tlvBodyOffset
	}
	return MaxHeaderLen
}

// Unwrap reads a message, and returns its NTP packet, or nil if it is no well-formed one of ours.
func (w *Wrapper) Unwrap(message []byte) []byte {
	if len(message) < tlvBodyOffset+ntp.HeaderLen {
		return nil
	}
	word := func(at int) int { return int(binary.BigEndian.Uint16(message[at:])) }
	*w = Wrapper{
		Experimental: word(tlvOffset) == tlvExperimental, Domain: message[4], Sequence: uint16(word(30)),
		Correction: time.Duration(int64(binary.BigEndian.Uint64(message[8:])) >> 16),
	}
	organisation := word(tlvOffset) == tlvOrganisation || word(tlvOffset) == tlvOrganisation21
	known := message[1] == version2 || message[1] == version21 && message[5] == 0
	switch {
	case !w.Experimental && (!organisation || string(message[tlvBodyOffset:][:6]) != ianaNTP[:6]):
	case !known || message[0] > delayRequest || word(6) != flagUnicast:
	case word(2) != len(message) || word(tlvOffset+2) != len(message)-tlvBodyOffset:
	case len(message) >= w.Len()+ntp.HeaderLen:
		return message[w.Len():]
	}
	return nil
}

// Append appends a Delay_Req that carries a packet.
func (w *Wrapper) Append(b, packet []byte) []byte {
	var header [MaxHeaderLen]byte
	length, kind := w.Len()+len(packet), uint16(tlvOrganisation)
	if w.Experimental {
		kind = tlvExperimental
	}
	header[0], header[1], header[4] = delayRequest, version2, w.Domain
	binary.BigEndian.PutUint16(header[2:], uint16(length))
	binary.BigEndian.PutUint16(header[6:], flagUnicast)
	binary.BigEndian.PutUint64(header[8:], uint64(w.Correction)<<16)
	binary.BigEndian.PutUint16(header[30:], w.Sequence)
	binary.BigEndian.PutUint16(header[tlvOffset:], kind)
	binary.BigEndian.PutUint16(header[tlvOffset+2:], uint16(length-tlvBodyOffset))
	copy(header[tlvBodyOffset:], ianaNTP)
	b = append(b, header[:w.Len()]...)
	return append(b, packet...)
}

// Skip returns what follows the wrapper in the start of a datagram that we sent, if it has one.
// No NTP packet of ours starts as a Delay_Req does: that would be version 0.
func Skip(sent []byte) []byte {
	if len(sent) < MaxHeaderLen || sent[0] != delayRequest {
		return sent
	}
	w := Wrapper{Experimental: binary.BigEndian.Uint16(sent[tlvOffset:]) == tlvExperimental}
	return sent[w.Len():]
}
