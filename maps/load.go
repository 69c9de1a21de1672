package maps

import (
	"errors"
	"maps"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
)

// Form says where a program is to run. Its zero value is for XDP in native mode, on any device.
type Form struct {
	// BoundTo is the index of the one device that it is for, and whose timestamps it reads, or 0.
	BoundTo int
	// Generic is for XDP in generic mode.
	Generic bool
	// TC is for the tc hook, and Tunnel for that of a device with no Ethernet header.
	TC, Tunnel bool
	// Relay, with TC, stands behind XDP, and takes only what that leaves to it.
	Relay bool
}

// Load has the verifier check the program against the maps, with a policy of its
// own that never changes. An ifindex other than 0 asks for the form that is bound
// to that device, and reads its timestamps.
func (s *Set) Load(g *Gate, ifindex int) (*ebpf.Program, error) {
	own, err := openPolicyMaps(shareOrMake(nil))
	if err != nil {
		return nil, err
	}
	defer own.close()
	slot, err := own.stage(g)
	if err != nil {
		return nil, err
	}
	own.commit(slot)
	return s.load(own, Form{BoundTo: ifindex})
}

// LoadProgram is Load for a program that follows StagePolicy.
func (s *Set) LoadProgram(ifindex int) (*ebpf.Program, error) {
	return s.LoadForm(Form{BoundTo: ifindex})
}

// LoadForm is LoadProgram for any form.
func (s *Set) LoadForm(form Form) (*ebpf.Program, error) {
	if s.policy == nil {
		return nil, errLayoutOne
	}
	return s.load(s.policy, form)
}

// specFor returns some programs' spec, fitted to the tables, and the maps that they are to use.
func (s *Set) specFor(read func() (*ebpf.CollectionSpec, error), policy *policyMaps) (spec *ebpf.CollectionSpec, existing map[string]*ebpf.Map, err error) {
	spec, err = read()
	if err != nil {
		return nil, nil, err
	}
	spec.Maps[bpf.PairsMap].MaxEntries = uint32(len(s.pairs.sets))
	spec.Maps[bpf.BucketsMap].MaxEntries = uint32(len(s.buckets))
	existing = maps.Clone(s.raw)
	maps.Copy(existing, policy.raw)
	shape := bpf.TableShape{HashKey: s.census.HashKey, ServerId: s.ServerID(), PairSetBits: s.pairs.setBits, BucketMask: uint32(len(s.buckets) - 1)}
	return spec, existing, spec.Variables[bpf.TablesVariable].Set(&shape)
}

func (s *Set) loadForTC(policy *policyMaps, form Form) (*ebpf.Program, error) {
	spec, existing, err := s.specFor(bpf.TCSpec, policy)
	if err != nil {
		return nil, err
	}
	hasIPsec := features.HaveProgramHelper(ebpf.SchedCLS, asm.FnSkbGetXfrmState) == nil
	err = errors.Join(spec.Variables[bpf.TunnelVariable].Set(form.Tunnel), spec.Variables[bpf.IPsecVariable].Set(hasIPsec))
	if err != nil {
		return nil, err
	}
	if form.Relay {
		return loadOne(spec, bpf.RelayProgram, existing)
	}
	return loadOne(spec, bpf.TCProgram, existing)
}

func (s *Set) load(policy *policyMaps, form Form) (*ebpf.Program, error) {
	if form.TC {
		return s.loadForTC(policy, form)
	}
	spec, existing, err := s.specFor(bpf.Spec, policy)
	if err != nil {
		return nil, err
	}
	err = spec.Variables[bpf.GenericVariable].Set(form.Generic)
	if err != nil {
		return nil, err
	}
	if form.BoundTo == 0 {
		return loadOne(spec, bpf.Program, existing)
	}

	bound := spec.Programs[bpf.BoundProgram]
	bound.Flags |= unix.BPF_F_XDP_DEV_BOUND_ONLY
	bound.Ifindex = uint32(form.BoundTo)
	program, err := loadOne(spec, bpf.BoundProgram, existing)
	if errors.Is(err, unix.EINVAL) {
		// Linux 6.3 to 6.6 bind only a program that takes no frames in fragments.
		bound.Flags &^= unix.BPF_F_XDP_HAS_FRAGS
		return loadOne(spec, bpf.BoundProgram, existing)
	}
	return program, err
}

func loadOne(spec *ebpf.CollectionSpec, name string, existing map[string]*ebpf.Map) (*ebpf.Program, error) {
	spec.Programs = map[string]*ebpf.ProgramSpec{name: spec.Programs[name]}
	collection, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: existing})
	if err != nil {
		return nil, err
	}
	defer collection.Close()
	return collection.DetachProgram(name), nil
}

// Loaded notes, for status, that a program with a policy is now running.
func (s *Set) Loaded(g *Gate) { atomic.StoreUint64(&s.settings.Port, uint64(g.port)) }

// NoteProgram records that this binary's program now runs on the maps, under an
// ID, and whether it is bound to the device.
func (s *Set) NoteProgram(id ebpf.ProgramID, bound bool) {
	s.settings.ProgramDigest = bpf.Digest()
	s.settings.ProgramId = uint32(id)
	s.settings.ProgramBound = flag[uint32](bound)
}

// ProgramID returns the last that was noted.
func (s *Set) ProgramID() ebpf.ProgramID { return ebpf.ProgramID(s.settings.ProgramId) }

// RunsProgram reports whether the program with an ID is this binary's, on these
// maps, and whether it is bound to the device.
func (s *Set) RunsProgram(id ebpf.ProgramID) (ours, bound bool) {
	ours = s.settings.ProgramDigest == bpf.Digest() && s.settings.ProgramId == uint32(id)
	return ours, ours && s.settings.ProgramBound != 0
}
