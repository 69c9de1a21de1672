package maps

import (
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
)

// layout is any struct that an array map shares with Go's memory.
type layout interface {
	bpf.Settings | bpf.Policies | bpf.Clock | bpf.NICClock | bpf.Queue | bpf.PairSet | bpf.BucketSet | bpf.Census | bpf.Receipts | bpf.Boundary
}

// mappings is memory to give back.
type mappings [][]byte

func mapArray[T layout](into *mappings, raw map[string]*ebpf.Map, name string) ([]T, error) {
	m := raw[name]
	var value T
	if m == nil || uintptr(m.ValueSize()) != unsafe.Sizeof(value) {
		return nil, fmt.Errorf("the %s map is missing or has another layout", name)
	}
	size := int(m.ValueSize()) * int(m.MaxEntries())
	memory, err := unix.Mmap(m.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("mapping the %s map: %w", name, err)
	}
	*into = append(*into, memory)
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), m.MaxEntries()), nil
}

func (m *mappings) unmap() {
	for _, memory := range *m {
		_ = unix.Munmap(memory) // fails only for a range that was never mapped
	}
	*m = nil
}
