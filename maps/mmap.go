package maps

import (
	"fmt"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
)

// layout is any struct that an array map shares with Go's memory.
type layout interface {
	bpf.Settings | bpf.Policies | bpf.Clock | bpf.NICClock | bpf.Queue | bpf.PairSet | bpf.BucketSet | bpf.Census | bpf.Receipts | bpf.Boundary | bpf.Misses
}

// mappings is memory to give back.
type mappings []ebpf.MapID

// mapped has one mapping of each map, however many views there are. Each further
// one would count again in the process's resident size.
var mapped = struct {
	sync.Mutex
	byID map[ebpf.MapID]*mapping
}{byID: make(map[ebpf.MapID]*mapping)}

type mapping struct {
	memory []byte
	views  int
}

func (m *mappings) add(bpfMap *ebpf.Map) ([]byte, error) {
	info, err := bpfMap.Info()
	if err != nil {
		return nil, err
	}
	id, _ := info.ID() // every kernel that can map one has IDs
	mapped.Lock()
	defer mapped.Unlock()
	if mapped.byID[id] == nil {
		size := int(bpfMap.ValueSize()) * int(bpfMap.MaxEntries())
		memory, err := unix.Mmap(bpfMap.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		if err != nil {
			return nil, err
		}
		mapped.byID[id] = &mapping{memory: memory}
	}
	mapped.byID[id].views++
	*m = append(*m, id)
	return mapped.byID[id].memory, nil
}

func mapArray[T layout](into *mappings, raw map[string]*ebpf.Map, name string) ([]T, error) {
	m := raw[name]
	var value T
	if m == nil || uintptr(m.ValueSize()) != unsafe.Sizeof(value) {
		return nil, fmt.Errorf("the %s map is missing or has another layout", name)
	}
	memory, err := into.add(m)
	if err != nil {
		return nil, fmt.Errorf("mapping the %s map: %w", name, err)
	}
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), m.MaxEntries()), nil
}

func (m *mappings) unmap() {
	mapped.Lock()
	defer mapped.Unlock()
	for _, id := range *m {
		each := mapped.byID[id]
		each.views--
		if each.views == 0 {
			_ = unix.Munmap(each.memory) // fails only for a range that was never mapped
			delete(mapped.byID, id)
		}
	}
	*m = nil
}
