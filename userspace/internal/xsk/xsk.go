// Package xsk is an AF_XDP socket: its frame memory and its rings.
package xsk

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	frameSize = 2048
	frames    = 512
	// Batch is the most frames that Receive returns.
	Batch = 64
	// Backlog is how many frames may safely be sent to a socket and not yet
	// released. The rest cover those that are on their way.
	Backlog = frames - 2*Batch
)

// Socket receives one queue's redirected frames.
type Socket struct {
	fd     int
	memory []byte
	fill   ring[uint64]
	rx     ring[unix.XDPDesc]

	descriptors [Batch]unix.XDPDesc
	addresses   [Batch]uint64
	frames      [Batch][]byte
	received    int
}

// Open binds a socket to a queue.
func Open(ifindex, queue int) (*Socket, error) {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("opening an AF_XDP socket (it takes CAP_NET_RAW): %w", err)
	}
	s := &Socket{fd: fd}
	if err := s.setUp(ifindex, queue); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Socket) setUp(ifindex, queue int) (err error) {
	s.memory, err = unix.Mmap(-1, 0, frames*frameSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return fmt.Errorf("allocating frames: %w", err)
	}
	umem := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(&s.memory[0]))), Len: uint64(len(s.memory)), Size: frameSize}
	if err := setOption(s.fd, unix.XDP_UMEM_REG, &umem); err != nil {
		return fmt.Errorf("locking frames in memory (it takes CAP_IPC_LOCK, or a higher `ulimit -l`): %w", err)
	}
	if err := s.mapRings(); err != nil {
		return fmt.Errorf("setting up the rings: %w", err)
	}
	for i := range frames {
		s.fill.produce([]uint64{uint64(i * frameSize)})
	}

	// The queue stays busy for a moment after its last socket closed.
	for deadline := time.Now().Add(2 * time.Second); ; time.Sleep(5 * time.Millisecond) {
		err = unix.Bind(s.fd, &unix.SockaddrXDP{Flags: unix.XDP_COPY, Ifindex: uint32(ifindex), QueueID: uint32(queue)})
		if err == nil {
			return nil
		}
		if !errors.Is(err, unix.EBUSY) || time.Now().After(deadline) {
			return fmt.Errorf("binding an AF_XDP socket: %w", err)
		}
	}
}

func (s *Socket) mapRings() error {
	var offsets unix.XDPMmapOffsets
	err := errors.Join(
		unix.SetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_UMEM_FILL_RING, frames),
		unix.SetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_UMEM_COMPLETION_RING, Batch),
		unix.SetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_RX_RING, frames),
		getOption(s.fd, unix.XDP_MMAP_OFFSETS, &offsets))
	if err != nil {
		return err
	}
	if s.fill, err = mapRing[uint64](s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, offsets.Fr, frames); err != nil {
		return err
	}
	s.rx, err = mapRing[unix.XDPDesc](s.fd, unix.XDP_PGOFF_RX_RING, offsets.Rx, frames)
	return err
}

// FD returns the socket's descriptor.
func (s *Socket) FD() int { return s.fd }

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
