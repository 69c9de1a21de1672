package xsk

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ring is a queue that we share with the kernel. One side produces and the
// other consumes; the counters run freely and wrap.
type ring[T uint64 | unix.XDPDesc] struct {
	memory             []byte
	producer, consumer *uint32
	entries            []T
}

func mapRing[T uint64 | unix.XDPDesc](fd int, page int64, offsets unix.XDPRingOffset, size int) (ring[T], error) {
	var entry T
	memory, err := unix.Mmap(fd, page, int(offsets.Desc)+size*int(unsafe.Sizeof(entry)),
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return ring[T]{}, err
	}
	word := func(offset uint64) *uint32 { return (*uint32)(unsafe.Pointer(&memory[offset])) }
	return ring[T]{
		memory: memory, producer: word(offsets.Producer), consumer: word(offsets.Consumer),
		entries: unsafe.Slice((*T)(unsafe.Pointer(&memory[offsets.Desc])), size),
	}, nil
}

// consume moves waiting entries into buffer, and returns the part it filled.
func (r *ring[T]) consume(buffer []T) []T {
	at := *r.consumer
	buffer = buffer[:min(int(atomic.LoadUint32(r.producer)-at), len(buffer))]
	for i := range buffer {
		buffer[i] = r.entries[(int(at)+i)&(len(r.entries)-1)]
	}
	atomic.StoreUint32(r.consumer, at+uint32(len(buffer)))
	return buffer
}

// produce adds entries. Every ring has room for all the frames that can be in it.
func (r *ring[T]) produce(entries []T) {
	at := *r.producer
	for i, entry := range entries {
		r.entries[(int(at)+i)&(len(r.entries)-1)] = entry
	}
	atomic.StoreUint32(r.producer, at+uint32(len(entries)))
}

func (r *ring[T]) unmap() {
	if r.memory != nil {
		_ = unix.Munmap(r.memory) // fails only for a range that was never mapped
	}
}

// waiting returns how many entries have been produced and not consumed.
func (r *ring[T]) waiting() uint32 {
	return atomic.LoadUint32(r.producer) - atomic.LoadUint32(r.consumer)
}
