package loader

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
	"xdpntp/maps"
)

// newMaps makes an interface's maps. pairs, if not nil, is a table to share.
func newMaps(capacity int, pairs *ebpf.Map) (map[string]*ebpf.Map, error) {
	spec, err := bpf.Spec()
	if err != nil {
		return nil, err
	}
	spec.Maps[bpf.PairsMap].MaxEntries = maps.PairSets(capacity)
	made := make(map[string]*ebpf.Map)
	for _, name := range mapNames {
		var m *ebpf.Map
		if name == bpf.PairsMap && pairs != nil {
			m, err = pairs.Clone()
		} else {
			m, err = ebpf.NewMap(spec.Maps[name])
		}
		if err != nil {
			closeMaps(made)
			return nil, loadError(err)
		}
		made[name] = m
	}
	return made, nil
}

// programs is the program in the forms that one interface may need.
type programs struct {
	// bound reads the NIC's timestamps, and runs only in native mode. It may be nil.
	plain, bound *ebpf.Program
}

func (p programs) forMode(mode Mode) *ebpf.Program {
	if mode == Native && p.bound != nil {
		return p.bound
	}
	return p.plain
}

// loadProgram has the verifier check the program against an interface's maps.
// An ifindex other than 0 binds it to that device.
func loadProgram(raw map[string]*ebpf.Map, ifindex int) (*ebpf.Program, error) {
	spec, err := bpf.Spec()
	if err != nil {
		return nil, err
	}
	name, other := bpf.Program, bpf.BoundProgram
	if ifindex != 0 {
		name, other = other, name
		spec.Programs[name].Flags |= unix.BPF_F_XDP_DEV_BOUND_ONLY
		spec.Programs[name].Ifindex = uint32(ifindex)
	}
	delete(spec.Programs, other)
	spec.Maps[bpf.PairsMap].MaxEntries = raw[bpf.PairsMap].MaxEntries()
	collection, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: raw})
	if err != nil {
		return nil, loadError(err)
	}
	defer collection.Close()
	return collection.DetachProgram(name), nil
}

func loadError(err error) error {
	_, refused := errors.AsType[*ebpf.VerifierError](err)
	switch {
	case errors.Is(err, unix.EPERM):
		return errNoPrivilege
	case refused, errors.Is(err, unix.ENOSYS), errors.Is(err, unix.EINVAL), errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Errorf("%w: it takes Linux 6.1 or later with BPF and AF_XDP (%w)", ErrUnavailable, err)
	}
	return fmt.Errorf("loading the program: %w", err)
}
