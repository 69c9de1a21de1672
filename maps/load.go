package maps

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
)

// Load has the verifier check the program with a policy built in, against the
// maps. An ifindex other than 0 asks for the form that is bound to that device,
// and reads its timestamps.
func (s *Set) Load(g *Gate, ifindex int) (*ebpf.Program, error) {
	spec, err := bpf.Spec()
	if err != nil {
		return nil, err
	}
	name := bpf.Program
	if ifindex != 0 {
		name = bpf.BoundProgram
		spec.Programs[name].Flags |= unix.BPF_F_XDP_DEV_BOUND_ONLY
		spec.Programs[name].Ifindex = uint32(ifindex)
	}
	policy := g.policy
	policy.HashKey, policy.PairSetBits, policy.BucketMask = s.census.HashKey, s.pairs.setBits, uint32(len(s.buckets)-1)
	if err := spec.Variables[bpf.PolicyVariable].Set(&policy); err != nil {
		return nil, err
	}
	spec.Programs = map[string]*ebpf.ProgramSpec{name: spec.Programs[name]}
	spec.Maps[bpf.PairsMap].MaxEntries, spec.Maps[bpf.BucketsMap].MaxEntries = uint32(len(s.pairs.sets)), uint32(len(s.buckets))
	spec.Maps[bpf.RulesMap].MaxEntries = max(policy.RuleSlots, 1)
	spec.Maps[bpf.KeyIDsMap].MaxEntries = uint32(max(len(g.keyIDs), 1))
	collection, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: s.raw})
	if err != nil {
		return nil, err
	}
	defer collection.Close()

	for _, id := range g.keyIDs {
		if err := collection.Maps[bpf.KeyIDsMap].Put(binary.BigEndian.AppendUint32(nil, id), uint8(1)); err != nil {
			return nil, fmt.Errorf("writing the key IDs: %w", err)
		}
	}
	var mapped mappings
	defer mapped.unmap()
	rules, err := mapArray[bpf.Boundary](&mapped, collection.Maps, bpf.RulesMap)
	if err != nil {
		return nil, fmt.Errorf("writing the access rules: %w", err)
	}
	layOutAsHeap(rules, 1, g.boundaries)
	return collection.DetachProgram(name), nil
}

// Loaded notes, for status, that a program with a policy is now running.
func (s *Set) Loaded(g *Gate) { atomic.StoreUint64(&s.settings.Port, uint64(g.policy.Port)) }
