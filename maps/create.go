package maps

import (
	"errors"
	"fmt"
	"path/filepath"

	"github.com/cilium/ebpf"

	"xdpntp/internal/bpf"
)

// New makes an interface's maps. It takes the tables from shared, unless that is
// nil; then it makes them, of sizes.
func New(sizes Sizes, shared *Shared) (*Set, error) {
	pairs, buckets := sizes.sets()
	return assemble(func(name string, spec *ebpf.MapSpec) (*ebpf.Map, error) {
		if shared != nil && shared.raw[name] != nil {
			return shared.raw[name].Clone()
		}
		switch name {
		case bpf.PairsMap:
			spec.MaxEntries = pairs
		case bpf.BucketsMap:
			spec.MaxEntries = buckets
		}
		return ebpf.NewMap(spec)
	})
}

// Open opens the maps in an attachment's folder of pins, if they have this program's layout.
func Open(folder string) (*Set, error) {
	return assemble(func(name string, spec *ebpf.MapSpec) (*ebpf.Map, error) {
		m, err := ebpf.LoadPinnedMap(filepath.Join(folder, name), nil)
		if err != nil {
			return nil, err
		}
		switch name {
		case bpf.IdentityMap: // which comes first
			var id bpf.Identity
			if m.Lookup(uint32(0), &id) != nil || id.LayoutVersion != bpf.LayoutVersion {
				return m, fmt.Errorf("it gives layout version %d, and this xdpntp reads version %d", id.LayoutVersion, bpf.LayoutVersion)
			}
		case bpf.PairsMap, bpf.BucketsMap:
			spec.MaxEntries = m.MaxEntries()
		}
		return m, spec.Compatible(m)
	})
}

// assemble makes views of the maps that get gives it.
func assemble(get func(name string, spec *ebpf.MapSpec) (*ebpf.Map, error)) (*Set, error) {
	spec, err := bpf.Spec()
	if err != nil {
		return nil, err
	}
	s := &Set{Shared: new(Shared), raw: make(map[string]*ebpf.Map)}
	for _, name := range bpf.PinnedMaps {
		if s.raw[name], err = get(name, spec.Maps[name]); err != nil {
			s.Close()
			return nil, fmt.Errorf("the %s map: %w", name, err)
		}
	}
	if err := s.mapViews(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Pin pins the maps in a folder. Those that are pinned elsewhere stay there too.
func (s *Set) Pin(folder string) (err error) {
	for name, m := range s.raw {
		err = errors.Join(err, pinAgain(m, filepath.Join(folder, name)))
	}
	return err
}

// pinAgain gives a map one more pin. Map.Pin would move the one that it has.
func pinAgain(m *ebpf.Map, path string) error {
	again, err := m.Clone()
	if err != nil {
		return err
	}
	defer again.Close()
	return again.Pin(path)
}
