package ntp

import "encoding/binary"

// chrony's fields for version 4. Each has a body of 24 bytes, and an experimental one starts with a magic number.
const (
	fieldMonotonic4             = uint16(0xf323)
	fieldNetworkCorrection      = uint16(0x010a)
	fieldExperimentalCorrection = uint16(0xf324)

	monotonicMagic  = uint32(0xf5bedd9a)
	correctionMagic = uint32(0x07ac2ceb)
	chronyBodyLen   = 24
)

// chronyFields says which of them a request has.
type chronyFields struct {
	monotonic bool
	// correction is that field's type, or 0.
	correction uint16
}

func (f *chronyFields) note(kind uint16, body []byte) {
	magic := binary.BigEndian.Uint32(body)
	switch {
	case kind == fieldMonotonic4 && magic == monotonicMagic:
		f.monotonic = true
	case kind == fieldNetworkCorrection, kind == fieldExperimentalCorrection && magic == correctionMagic:
		f.correction = kind
	}
}

// AppendFields4 answers those that a version 4 request has. bpf/monotonic.h is the C twin.
func (x *Exchange) AppendFields4(b []byte, request *Packet) []byte {
	if request.chrony.correction != 0 {
		b = x.appendNetworkCorrection(b, request.chrony.correction)
	}
	if request.chrony.monotonic {
		b = x.appendMonotonic(b)
	}
	return b
}

func (x *Exchange) appendNetworkCorrection(b []byte, kind uint16) []byte {
	b, body := AppendField(b, kind, chronyBodyLen)
	if kind == fieldExperimentalCorrection {
		binary.BigEndian.PutUint32(body, correctionMagic)
		body = body[4:]
	}
	binary.BigEndian.PutUint64(body, uint64(Timestamp(0).Add(x.NetworkCorrection)))
	return b
}

func (x *Exchange) appendMonotonic(b []byte) []byte {
	c := x.Clock
	b, body := AppendField(b, fieldMonotonic4, chronyBodyLen)
	binary.BigEndian.PutUint32(body, monotonicMagic)
	binary.BigEndian.PutUint32(body[4:], uint32(time32(c.RootDelay)))
	binary.BigEndian.PutUint32(body[8:], uint32(time32(c.DispersionAt(x.Received))))
	if c.Smear == 0 { // smoothed time has no corrections to tell of
		binary.BigEndian.PutUint64(body[12:], uint64(c.Time(x.Received))+c.MonotonicOffset)
	}
	binary.BigEndian.PutUint32(body[20:], c.MonotonicEpoch)
	return b
}
