package loader

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
	"xdpntp/maps"
)

// newMaps makes an interface's maps. shared, if not nil, has some of them already.
func newMaps(sizes maps.Sizes, shared *maps.Shared) (map[string]*ebpf.Map, error) {
	spec, err := bpf.Spec()
	if err != nil {
		return nil, err
	}
	sizes.Apply(spec)
	made := make(map[string]*ebpf.Map)
	for _, name := range bpf.PinnedMaps {
		var m *ebpf.Map
		if shared != nil && shared.Raw(name) != nil {
			m, err = shared.Raw(name).Clone()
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

func hasSizes(raw map[string]*ebpf.Map, sizes maps.Sizes) bool {
	spec, err := bpf.Spec()
	if err != nil {
		return false
	}
	sizes.Apply(spec)
	return spec.Maps[bpf.PairsMap].Compatible(raw[bpf.PairsMap]) == nil && spec.Maps[bpf.BucketsMap].Compatible(raw[bpf.BucketsMap]) == nil
}

// openMaps makes views of maps, and closes the maps if it cannot.
func openMaps(raw map[string]*ebpf.Map) (*maps.Set, error) {
	set, err := maps.Open(raw)
	if err != nil {
		closeMaps(raw)
	}
	return set, err
}

// programs is the program in the forms that one interface may need.
type programs struct {
	// bound reads the NIC's timestamps, and runs only in native mode. It may be nil.
	plain, bound *ebpf.Program
}

// loadPrograms loads the program for an interface's maps. An ifindex other than
// 0 asks for one that is bound to that device as well.
func loadPrograms(set *maps.Set, gate *maps.Gate, ifindex int) (p programs, err error) {
	spec, err := bpf.Spec()
	if err != nil {
		return p, err
	}
	if p.plain, err = set.Load(spec.Copy(), bpf.Program, gate); err != nil {
		return p, loadError(err)
	}
	if ifindex != 0 {
		spec.Programs[bpf.BoundProgram].Flags |= unix.BPF_F_XDP_DEV_BOUND_ONLY
		spec.Programs[bpf.BoundProgram].Ifindex = uint32(ifindex)
		// Where the kernel will not bind a program, the plain one serves.
		p.bound, _ = set.Load(spec, bpf.BoundProgram, gate)
	}
	return p, nil
}

func (p programs) forMode(mode Mode) *ebpf.Program {
	if mode == Native && p.bound != nil {
		return p.bound
	}
	return p.plain
}

func (p programs) close() {
	p.plain.Close()
	p.bound.Close()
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
