// Package maps gives typed views of the XDP program's maps.
package maps

import (
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
)

// Set is the maps of one interface.
type Set struct {
	raw      map[string]*ebpf.Map
	mapped   [][]byte
	settings *bpf.Settings
	clock    *bpf.Clock
	nic      *bpf.NICClock
	queues   []bpf.Queue
	pairs    *Pairs
}

// Open makes views of the maps, by name, and owns them if it succeeds.
func Open(raw map[string]*ebpf.Map) (*Set, error) {
	s := &Set{raw: raw}
	settings, err1 := mapArray[bpf.Settings](s, bpf.SettingsMap)
	clock, err2 := mapArray[bpf.Clock](s, bpf.ClockMap)
	queues, err3 := mapArray[bpf.Queue](s, bpf.QueuesMap)
	sets, err4 := mapArray[bpf.PairSet](s, bpf.PairsMap)
	nic, err5 := mapArray[bpf.NICClock](s, bpf.NICClockMap)
	if err := errors.Join(err1, err2, err3, err4, err5); err != nil {
		s.unmap()
		return nil, err
	}
	s.settings, s.clock, s.nic, s.queues, s.pairs = &settings[0], &clock[0], &nic[0], queues, pairsIn(sets)
	return s, nil
}

// layout is any struct that an array map shares with Go's memory.
type layout interface {
	bpf.Settings | bpf.Clock | bpf.NICClock | bpf.Queue | bpf.PairSet
}

func mapArray[T layout](s *Set, name string) ([]T, error) {
	m := s.raw[name]
	var value T
	if m == nil || uintptr(m.ValueSize()) != unsafe.Sizeof(value) {
		return nil, fmt.Errorf("the %s map is missing or has another layout", name)
	}
	size := int(m.ValueSize()) * int(m.MaxEntries())
	memory, err := unix.Mmap(m.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("mapping the %s map: %w", name, err)
	}
	s.mapped = append(s.mapped, memory)
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), m.MaxEntries()), nil
}

func (s *Set) unmap() {
	for _, memory := range s.mapped {
		_ = unix.Munmap(memory) // fails only for a range that was never mapped
	}
	s.mapped = nil
}

// Close releases the views. Nothing obtained from s may be used afterwards.
func (s *Set) Close() {
	s.unmap()
	for _, m := range s.raw {
		m.Close()
	}
}

// Pairs returns the table of saved timestamps.
func (s *Set) Pairs() *Pairs { return s.pairs }

// Settings is how the program treats what arrives.
type Settings struct {
	Port uint16
	// DropControl drops modes 6 and 7 instead of passing them to the host.
	DropControl bool
}

// Configure applies the settings at once.
func (s *Set) Configure(settings Settings) {
	atomic.StoreUint32(&s.settings.PairSetBits, s.pairs.setBits)
	atomic.StoreUint32(&s.settings.DropControl, flag(settings.DropControl))
	atomic.StoreUint32(&s.settings.Port, uint32(settings.Port))
}

// Port returns the UDP port that the program serves.
func (s *Set) Port() uint16 { return uint16(atomic.LoadUint32(&s.settings.Port)) }

func flag(b bool) uint32 {
	if b {
		return 1
	}
	return 0
}

// packMAC gives a MAC address as the program loads it from a frame.
func packMAC(mac net.HardwareAddr) uint64 {
	var packed uint64
	for i, b := range mac[:min(len(mac), 6)] {
		packed |= uint64(b) << (8 * i)
	}
	return packed
}
