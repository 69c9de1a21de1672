package stamp

import (
	"xdpntp/userspace/internal/xsk"
)

// zeroCopy transmits by AF_XDP, with the NIC's timestamps in each frame's
// metadata. When the driver holds every frame, as igc does for 15 s after a
// lost timestamp, the packet socket takes over.
type zeroCopy struct {
	Transmitter
	sender *xsk.Sender
	stamps []Stamp
	last   int64
	// singly means that the NIC has been seen to share or skip timestamps. Those
	// frames have no driver's to fall back on, so from then on only a lone one goes this way.
	singly bool
}

// NewZeroCopy makes a transmitter that falls back on another, and closes that.
func NewZeroCopy(sender *xsk.Sender, fallback Transmitter) Transmitter {
	return &zeroCopy{Transmitter: fallback, sender: sender}
}

func (z *zeroCopy) Send(frames [][]byte) int {
	if !z.singly || len(frames) == 1 && !z.sender.Busy() {
		sent := z.sender.Send(frames)
		if sent > 0 {
			return sent
		}
	}
	return z.Transmitter.Send(frames)
}

func (z *zeroCopy) Silent() bool { return z.sender.Busy() }

func (z *zeroCopy) Collect() (stamps []Stamp, more bool) {
	sent := z.sender.Completed()
	if len(sent) == 0 {
		return z.Transmitter.Collect()
	}
	z.stamps = z.stamps[:0]
	for i, s := range sent {
		// mlx5 gives every frame of a batch the same timestamp.
		shared := s.Stamp == z.last || i+1 < len(sent) && s.Stamp == sent[i+1].Stamp
		if s.Stamp != 0 {
			z.stamps = appendStamp(z.stamps, Stamp{Hardware: s.Stamp, Shared: shared}, s.Frame, nil)
		}
		z.last, z.singly = s.Stamp, z.singly || shared || s.Stamp == 0
	}
	return z.stamps, true
}
