package worker

import (
	"sync/atomic"
	"time"

	"xdpntp/internal/bpf"
)

// ptpSequence numbers the replies over PTP. Some cards tell their transmit timestamps apart by it.
var ptpSequence atomic.Uint32

// unwrap takes a request out of its PTP message, and reports whether that was well formed.
func (w *worker) unwrap(r *handedOver, flags uint8, frameLen int) bool {
	r.request.Data = r.wrapper.Unwrap(r.Payload)
	// The correction is to the frame's start, and our receive time is at its end.
	if flags&bpf.HandoverStamped != 0 && r.wrapper.Correction > 0 {
		const checkSequenceLen = 4
		duration := (frameLen + checkSequenceLen) * int(w.maps.NICClock().ByteTime) >> 8
		r.request.NetworkCorrection = r.wrapper.Correction + time.Duration(duration)
	}
	return r.request.Data != nil
}

// wrap puts a reply in the form that its request had, and in that request's place.
func (r *handedOver) wrap(reply []byte) []byte {
	r.wrapper.Correction, r.wrapper.Sequence = 0, uint16(ptpSequence.Add(1))
	return r.wrapper.Append(r.Payload[:0], reply)
}
