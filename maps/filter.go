package maps

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"

	"github.com/cilium/ebpf"

	"xdpntp/internal/bpf"
)

// FilterSet is the maps of the netfilter program, which judges what reaches the
// host's time daemon without XDP's receipt. It has a policy and counters of its own.
type FilterSet struct {
	*Set
	scope map[string]*ebpf.Map
}

// NewFilterSet makes the maps, around a server's tables.
func NewFilterSet(shared *Shared) (*FilterSet, error) {
	set, err := New(Sizes{}, shared)
	if err != nil {
		return nil, err
	}
	scope, err := gather([]string{bpf.ServedDevicesMap, bpf.ServedRangesMap}, shareOrMake(nil))
	if err != nil {
		set.Close()
		return nil, err
	}
	return &FilterSet{set, scope}, nil
}

// Close releases the maps.
func (f *FilterSet) Close() {
	closeAll(f.scope)
	f.Set.Close()
}

// LoadFilter has the verifier check the netfilter program against the maps.
func (f *FilterSet) LoadFilter() (*ebpf.Program, error) {
	spec, existing, err := f.specFor(bpf.Spec, f.policy)
	if err != nil {
		return nil, err
	}
	maps.Copy(existing, f.scope)
	return loadOne(spec, bpf.FilterProgram, existing)
}

// SetScope has the filter judge only what comes by some devices, for the addresses that a gate serves.
func (f *FilterSet) SetScope(ifindexes []int, g *Gate) error {
	return f.SetScopeWithout(ifindexes, g, nil)
}

// SetScopeWithout is SetScope, less some addresses.
func (f *FilterSet) SetScopeWithout(ifindexes []int, g *Gate, left []netip.Addr) error {
	devices := make(map[uint32]uint8)
	for _, ifindex := range ifindexes {
		devices[uint32(ifindex)] = 1
	}
	ranges := make(map[bpf.Prefix]uint8)
	for _, prefix := range g.addresses {
		ranges[prefixKey(prefix)] = 1
	}
	if len(ranges) == 0 {
		ranges[bpf.Prefix{}] = 1
	}
	for _, address := range left[:min(len(left), bpf.MaxAddresses-len(ranges))] {
		ranges[prefixKey(netip.PrefixFrom(address, address.BitLen()))] = 0
	}
	_, err1 := replaceEntries(f.scope[bpf.ServedDevicesMap], devices)
	_, err2 := replaceEntries(f.scope[bpf.ServedRangesMap], ranges)
	err := errors.Join(err1, err2)
	if err != nil {
		return fmt.Errorf("updating the filter's devices and addresses: %w", err)
	}
	return nil
}

func prefixKey(prefix netip.Prefix) bpf.Prefix {
	address := prefix.Masked().Addr()
	const familyBits = 32
	length := familyBits + prefix.Bits() + 128 - address.BitLen()
	return bpf.Prefix{Length: uint32(length), Ipv6: flag[uint32](address.Is6()), Address: address.As16()}
}
