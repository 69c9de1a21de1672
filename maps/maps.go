// Package maps gives typed views of the program's maps.
package maps

import (
	"errors"
	"net"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"xdpntp/internal/bpf"
)

// Set is the maps of one interface.
type Set struct {
	*Shared

	layout   uint32
	own      mappings
	raw      map[string]*ebpf.Map
	settings *bpf.Settings
	clock    *bpf.Clock
	nic      *bpf.NICClock
	queues   []bpf.Queue
	misses   *Misses
	// policy is nil in layout 1.
	policy  *policyMaps
	stacked bool
}

func (s *Set) mapViews() error {
	settings, err1 := mapArray[bpf.Settings](&s.own, s.raw, bpf.SettingsMap)
	clock, err2 := mapArray[bpf.Clock](&s.own, s.raw, bpf.ClockMap)
	nic, err3 := mapArray[bpf.NICClock](&s.own, s.raw, bpf.NICClockMap)
	queues, err4 := mapArray[bpf.Queue](&s.own, s.raw, bpf.QueuesMap)
	err := errors.Join(err1, err2, err3, err4)
	if err != nil {
		return err
	}
	shared, err := openShared(s.raw)
	if err == nil {
		s.Shared, s.settings, s.clock, s.nic, s.queues = shared, &settings[0], &clock[0], &nic[0], queues
	}
	return err
}

// Close releases the views. Nothing obtained from s may be used afterwards.
func (s *Set) Close() {
	s.Shared.Close()
	s.own.unmap()
	s.policy.close()
	closeAll(s.raw)
}

// Port returns the UDP port that the program serves.
func (s *Set) Port() uint16 { return uint16(atomic.LoadUint64(&s.settings.Port)) }

func flag[T uint8 | uint32 | uint64 | int](b bool) T {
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
