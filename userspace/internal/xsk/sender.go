package xsk

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

const (
	// txFrames are apart from those that receive, so that a driver that holds
	// on to them cannot starve the queue.
	txFrames = 256
	// metadataLen is the size of struct xsk_tx_metadata, which stands before a
	// frame: eight bytes of flags, then the timestamp.
	metadataLen = 24
)

// Sender transmits from a zero-copy socket, asking the NIC for timestamps.
type Sender struct {
	socket     *Socket
	tx         ring[unix.XDPDesc]
	completion ring[uint64]
	free       []uint64

	addresses [txFrames]uint64
	completed [txFrames]Sent
}

// Sent is a frame that the driver has finished with.
type Sent struct {
	// Frame runs on past its end.
	Frame []byte
	// Stamp is a time of the NIC's clock, or 0 if the driver had none.
	Stamp int64
}

func (s *Sender) setUp(socket *Socket, offsets *unix.XDPMmapOffsets, firstFrame int) (err error) {
	s.socket = socket
	for i := range txFrames {
		s.free = append(s.free, uint64((firstFrame+i)*zeroCopyFrameSize+metadataLen))
	}
	err = unix.SetsockoptInt(socket.fd, unix.SOL_XDP, unix.XDP_TX_RING, txFrames)
	if err != nil {
		return err
	}
	s.tx, err = mapRing[unix.XDPDesc](socket.fd, unix.XDP_PGOFF_TX_RING, offsets.Tx, txFrames)
	if err != nil {
		return err
	}
	s.completion, err = mapRing[uint64](socket.fd, unix.XDP_UMEM_PGOFF_COMPLETION_RING, offsets.Cr, txFrames)
	return err
}

// Send queues as many of the frames as there is room for, and returns how many.
func (s *Sender) Send(frames [][]byte) int {
	frames = frames[:min(len(frames), len(s.free))]
	for _, frame := range frames {
		address := s.free[len(s.free)-1]
		s.free = s.free[:len(s.free)-1]
		slot := s.socket.memory[address-metadataLen:][:zeroCopyFrameSize]
		// A driver with no timestamp may leave the field as it finds it.
		clear(slot[:metadataLen])
		binary.NativeEndian.PutUint64(slot, unix.XDP_TXMD_FLAGS_TIMESTAMP)
		length := copy(slot[metadataLen:], frame)
		s.tx.produce([]unix.XDPDesc{{Addr: address, Len: uint32(length), Options: unix.XDP_TX_METADATA}})
	}
	s.kick()
	return len(frames)
}

// kick has the driver look at the ring. If it cannot now, Completed asks again.
func (s *Sender) kick() {
	_, _, _ = unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.socket.fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
}

// Busy reports whether the driver has frames.
func (s *Sender) Busy() bool { return len(s.free) < txFrames }

// Completed returns every frame that the driver has finished with, in order.
// They last until the next Send.
func (s *Sender) Completed() []Sent {
	addresses := s.completion.consume(s.addresses[:])
	for i, address := range addresses {
		slot := s.socket.memory[address-metadataLen:][:zeroCopyFrameSize]
		s.completed[i] = Sent{Frame: slot[metadataLen:], Stamp: int64(binary.NativeEndian.Uint64(slot[8:]))}
	}
	s.free = append(s.free, addresses...)
	if s.tx.waiting() > 0 {
		s.kick()
	}
	return s.completed[:len(addresses)]
}
