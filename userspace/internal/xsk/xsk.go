// Package xsk is an AF_XDP socket: its frame memory and its rings.
package xsk

import (
	"errors"
	"fmt"
	"math/bits"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	copyFrameSize = 2048
	// Intel's drivers round a frame's room down to whole KiB, and lose what is
	// longer. Of 2048 bytes less the headroom, that would leave 1024.
	zeroCopyFrameSize = 4096
	ringSize          = 1024
	// Batch is the most frames that Receive returns.
	Batch = 256
	// Backlog is how many frames may safely be sent to a socket and not yet
	// released. The rest of the ring covers those that are on their way.
	Backlog = ringSize - 256
)

// Socket receives one queue's redirected frames.
type Socket struct {
	fd       int
	memory   []byte
	fill     ring[uint64]
	rx       ring[unix.XDPDesc]
	zeroCopy bool
	// sender is nil unless it was asked for.
	sender *Sender

	descriptors [Batch]unix.XDPDesc
	addresses   [Batch]uint64
	frames      [Batch][]byte
	received    int
}

// Open binds a socket to a queue in copy mode, which any driver has.
func Open(ifindex, queue int) (*Socket, error) { return open(new(Socket), ifindex, queue, ringSize) }

// OpenZeroCopy binds a socket that the NIC reads and writes directly, and with
// sends gives it a Sender. All that the queue receives then goes through the
// socket's frames, so there must be enough for the NIC's own ring as well.
func OpenZeroCopy(ifindex, queue, nicRing int, sends bool) (*Socket, error) {
	s := &Socket{zeroCopy: true}
	if sends {
		s.sender = new(Sender)
	}
	return open(s, ifindex, queue, 1<<bits.Len(uint(nicRing+ringSize-1)))
}

// Unbound returns the descriptor of a socket that has no memory and no queue, and that an XSKMAP takes.
func Unbound() (int, error) {
	fd, err := newSocket()
	if err != nil {
		return -1, err
	}
	// Newer kernels keep a socket with no receive ring out of the map.
	err = unix.SetsockoptInt(fd, unix.SOL_XDP, unix.XDP_RX_RING, 1)
	if err != nil {
		unix.Close(fd)
		return -1, fmt.Errorf("giving an AF_XDP socket a ring: %w", err)
	}
	return fd, nil
}

func newSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("opening an AF_XDP socket (it takes CAP_NET_RAW): %w", err)
	}
	return fd, nil
}

func open(s *Socket, ifindex, queue, rxFrames int) (_ *Socket, err error) {
	s.fd, err = newSocket()
	if err != nil {
		return nil, err
	}
	err = s.registerMemory(rxFrames)
	if err == nil {
		err = s.mapRings(rxFrames)
		if err == nil {
			err = s.bind(ifindex, queue)
		}
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Socket) frameSize() int {
	if s.zeroCopy {
		return zeroCopyFrameSize
	}
	return copyFrameSize
}

func (s *Socket) registerMemory(frames int) (err error) {
	umem := unix.XDPUmemReg{Size: uint32(s.frameSize())}
	if s.sender != nil {
		frames, umem.Flags, umem.Tx_metadata_len = frames+txFrames, unix.XDP_UMEM_TX_METADATA_LEN, metadataLen
	}
	s.memory, err = unix.Mmap(-1, 0, frames*s.frameSize(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return fmt.Errorf("allocating frames: %w", err)
	}
	umem.Addr, umem.Len = uint64(uintptr(unsafe.Pointer(&s.memory[0]))), uint64(len(s.memory))
	err = setOption(s.fd, unix.XDP_UMEM_REG, &umem)
	if errors.Is(err, unix.EINVAL) && umem.Flags != 0 {
		umem.Flags = 0 // Linux 6.8 to 6.10 take the length without the flag
		err = setOption(s.fd, unix.XDP_UMEM_REG, &umem)
	}
	if err != nil {
		return fmt.Errorf("locking frames in memory (it takes CAP_IPC_LOCK, or a higher `ulimit -l`): %w", err)
	}
	return nil
}

func (s *Socket) mapRings(rxFrames int) error {
	var offsets unix.XDPMmapOffsets
	err := errors.Join(
		unix.SetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_UMEM_FILL_RING, rxFrames),
		unix.SetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_UMEM_COMPLETION_RING, txFrames),
		unix.SetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_RX_RING, ringSize),
		getOption(s.fd, unix.XDP_MMAP_OFFSETS, &offsets))
	if err == nil {
		s.fill, err = mapRing[uint64](s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, offsets.Fr, rxFrames)
	}
	if err == nil {
		s.rx, err = mapRing[unix.XDPDesc](s.fd, unix.XDP_PGOFF_RX_RING, offsets.Rx, ringSize)
	}
	if err == nil && s.sender != nil {
		err = s.sender.setUp(s, &offsets, rxFrames)
	}
	if err != nil {
		return fmt.Errorf("setting up the rings: %w", err)
	}
	for i := range rxFrames {
		s.fill.produce([]uint64{uint64(i * s.frameSize())})
	}
	return nil
}

// bind names its mode. Left to choose, the kernel would fall back from
// zero-copy to copy in silence, and then give timestamps that are no good.
func (s *Socket) bind(ifindex, queue int) error {
	address := unix.SockaddrXDP{Flags: unix.XDP_COPY, Ifindex: uint32(ifindex), QueueID: uint32(queue)}
	if s.zeroCopy {
		address.Flags = unix.XDP_ZEROCOPY
	}
	// The queue stays busy for a moment after its last socket closed.
	for deadline := time.Now().Add(2 * time.Second); ; time.Sleep(5 * time.Millisecond) {
		err := unix.Bind(s.fd, &address)
		if err == nil {
			return nil
		}
		if !errors.Is(err, unix.EBUSY) || time.Now().After(deadline) {
			return fmt.Errorf("binding an AF_XDP socket: %w", err)
		}
	}
}

// FD returns the socket's descriptor.
func (s *Socket) FD() int { return s.fd }

// ZeroCopy reports whether the socket is in that mode.
func (s *Socket) ZeroCopy() bool { return s.zeroCopy }

// Sender returns the socket's sending side, or nil.
func (s *Socket) Sender() *Sender { return s.sender }

// Receive returns the frames that are waiting. They are the caller's until Release.
func (s *Socket) Receive() [][]byte {
	descriptors := s.rx.consume(s.descriptors[:])
	for i, d := range descriptors {
		s.addresses[i], s.frames[i] = d.Addr, s.memory[d.Addr:d.Addr+uint64(d.Len)]
	}
	s.received = len(descriptors)
	return s.frames[:s.received]
}

// Release gives the frames back to the kernel.
func (s *Socket) Release() {
	s.fill.produce(s.addresses[:s.received])
	s.received = 0
}

// Close unbinds the socket and frees its memory.
func (s *Socket) Close() {
	s.fill.unmap()
	s.rx.unmap()
	if s.sender != nil {
		s.sender.tx.unmap()
		s.sender.completion.unmap()
	}
	unix.Close(s.fd)
	if s.memory != nil {
		_ = unix.Munmap(s.memory) // fails only for a range that was never mapped
	}
}

func setOption(fd, name int, value *unix.XDPUmemReg) error {
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(name),
		uintptr(unsafe.Pointer(value)), unsafe.Sizeof(*value), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

func getOption(fd, name int, value *unix.XDPMmapOffsets) error {
	size := uint32(unsafe.Sizeof(*value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(name),
		uintptr(unsafe.Pointer(value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}
