package maps

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/ntp"
)

// MissMemory is how long a request that got no time is remembered.
const MissMemory = time.Duration(bpf.MissMemoryS) * time.Second

// Misses has, for some hundreds of clients, the last request that got no time from us. bpf/misses.h is the C twin.
type Misses struct {
	mu    sync.Mutex
	table *bpf.Misses
}

// Miss stands for one client.
type Miss struct {
	Reason bpf.Reason
	// Count is how many such requests it has sent, and stops at 16.
	Count int
	// Address is the one that was asked, on VLAN, for the program's bpf.NotLocal.
	Address netip.Addr
	VLAN    VLAN
}

// NewMisses makes them in ordinary memory, for a UDP socket.
func NewMisses() *Misses { return &Misses{table: new(bpf.Misses)} }

// Misses returns the program's and the workers'. Before layout 3 there are none.
func (s *Set) Misses() *Misses { return s.misses }

var missSeed = maphash.MakeSeed()

// Note records a request.
func (m *Misses) Note(client netip.Addr, why bpf.Reason, now ntp.TAI) {
	m.mu.Lock()
	defer m.mu.Unlock()
	slot := &m.table.Clients[maphash.Comparable(missSeed, client)%bpf.MissSlots]
	count := slot.Count
	if !Lately(ntp.TAI(slot.TaiNs), now) {
		count = 0
	}
	*slot = bpf.Miss{TaiNs: uint64(now), Reason: uint16(why), Count: min(count+1, bpf.MaxMissCount)}
}

// Lately reports whether a time is within MissMemory.
func Lately(at, now ntp.TAI) bool { return now.Sub(at).Abs() <= MissMemory }

// Recent returns those within MissMemory.
func (m *Misses) Recent(now ntp.TAI) (recent []Miss) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, slot := range &m.table.Clients {
		if slot.Count > 0 && Lately(ntp.TAI(slot.TaiNs), now) {
			recent = append(recent, Miss{bpf.Reason(slot.Reason), int(slot.Count), addressIn(slot.Destination), VLAN(slot.Vlan)})
		}
	}
	return recent
}

// Forget is for when what caused them may have been mended.
func (m *Misses) Forget() {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.table.Clients[:])
}
