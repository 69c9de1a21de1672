// Package memo keeps the clock's state machine's memory in a BPF map beside the
// pins, where the next process finds it, and where `xdpntp trust` leaves its word.
package memo

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"xdpntp/internal/clock"
)

// The map's keys. It is a hash, so that a reader never sees half of an entry.
const (
	memoryKey uint32 = iota
	trustKey
)

type entry struct {
	Trust   clock.Trust
	Suspect bool
	Memory  [clock.MemorySize]byte
}

// Memo is a clock.Store. It keeps nothing until it is pinned.
type Memo struct {
	mu sync.Mutex
	m  *ebpf.Map
}

// Prefix starts the name of every memo.
const Prefix = "clock-"

// Path returns where a pin directory has the memo of this network namespace.
func Path(pinDir string) string {
	var namespace unix.Stat_t
	_ = unix.Stat("/proc/thread-self/ns/net", &namespace) // without /proc, all are namespace 0
	return filepath.Join(pinDir, fmt.Sprint(Prefix, namespace.Ino))
}

// Pin opens the memo in a pin directory, or puts one there.
func (memo *Memo) Pin(pinDir string) error {
	memo.mu.Lock()
	defer memo.mu.Unlock()
	m, err := ebpf.LoadPinnedMap(Path(pinDir), nil)
	if errors.Is(err, fs.ErrNotExist) {
		m, err = create(Path(pinDir))
	}
	if err != nil {
		return fmt.Errorf("pinning the clock's memory: %w", err)
	}
	memo.m.Close()
	memo.m = m
	return nil
}

func create(path string) (*ebpf.Map, error) {
	m, err := ebpf.NewMap(&ebpf.MapSpec{Name: "clock_memo", Type: ebpf.Hash, KeySize: 4, ValueSize: 256, MaxEntries: 2})
	if err != nil {
		return nil, err
	}
	err = m.Pin(path)
	if err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

// Open opens the memo in a pin directory. It fails with fs.ErrNotExist if there is none.
func Open(pinDir string) (*Memo, error) {
	m, err := ebpf.LoadPinnedMap(Path(pinDir), nil)
	return &Memo{m: m}, err
}

// RemoveUnlessSuspect is for a pin directory in which nothing is attached.
func RemoveUnlessSuspect(pinDir string) {
	memo, err := Open(pinDir)
	if err != nil {
		return
	}
	defer memo.Close()
	if !memo.Suspect() {
		_ = os.Remove(Path(pinDir)) // else the next command does
	}
}

// Close releases the map.
func (memo *Memo) Close() { memo.m.Close() }

// get returns nil for an entry that is not there.
func (memo *Memo) get(key uint32) *entry {
	memo.mu.Lock()
	defer memo.mu.Unlock()
	var e entry
	if memo.m == nil {
		return nil
	}
	err := memo.m.Lookup(key, &e)
	if err != nil {
		return nil
	}
	return &e
}

func (memo *Memo) put(key uint32, e *entry) error {
	memo.mu.Lock()
	defer memo.mu.Unlock()
	if memo.m == nil {
		return nil
	}
	return memo.m.Put(key, e)
}

// Load implements clock.Store.
func (memo *Memo) Load() []byte {
	if e := memo.get(memoryKey); e != nil {
		return e.Memory[:]
	}
	return nil
}

// Save implements clock.Store.
func (memo *Memo) Save(memory []byte, suspect bool) {
	e := entry{Suspect: suspect}
	copy(e.Memory[:], memory)
	_ = memo.put(memoryKey, &e) // the map has room for both of its keys
}

// Suspect reports whether the last memory was of a suspicion.
func (memo *Memo) Suspect() bool {
	e := memo.get(memoryKey)
	return e != nil && e.Suspect
}

// Trusted implements clock.Store.
func (memo *Memo) Trusted() *clock.Trust {
	if e := memo.get(trustKey); e != nil {
		return &e.Trust
	}
	return nil
}

// Trust leaves the operator's word that the time is right just now.
func (memo *Memo) Trust() error { return memo.put(trustKey, &entry{Trust: clock.TrustNow()}) }
