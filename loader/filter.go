package loader

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"xdpntp/maps"
)

// Filter is the netfilter program, which judges the requests that reach the host's
// time daemon by a way that XDP cannot see through. It is never pinned: a pinned
// netfilter link would keep its network namespace alive.
type Filter struct {
	Maps  *maps.FilterSet
	links []link.Link
}

// ProbeFilter says why this kernel cannot have the filter.
func ProbeFilter() error {
	err := features.HaveProgramType(ebpf.Netfilter)
	if err != nil {
		return fmt.Errorf("it takes Linux 6.4 or later, with CONFIG_NETFILTER_BPF_LINK: %w", err)
	}
	return nil
}

// AttachFilter starts the filter in this network namespace. It judges nothing
// until its maps have a policy and a scope.
func AttachFilter(shared *maps.Shared) (_ *Filter, err error) {
	err = ProbeFilter()
	if err != nil {
		return nil, err
	}
	f := new(Filter)
	f.Maps, err = maps.NewFilterSet(shared)
	if err != nil {
		return nil, err
	}
	err = f.attach()
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

func (f *Filter) attach() error {
	program, err := f.Maps.LoadFilter()
	if err != nil {
		return fmt.Errorf("loading it: %w", err)
	}
	defer program.Close()
	for _, family := range []link.NetfilterProtocolFamily{link.NetfilterProtoIPv4, link.NetfilterProtoIPv6} {
		l, err := attachToInput(program, family)
		if err != nil {
			return fmt.Errorf("attaching it: %w", err)
		}
		f.links = append(f.links, l)
	}
	return nil
}

// attachToInput takes a free priority after the firewall's, and before source NAT's.
func attachToInput(program *ebpf.Program, family link.NetfilterProtocolFamily) (l link.Link, err error) {
	const afterFirewall, sourceNAT = 60, 100
	for priority := int32(sourceNAT - 1); priority > afterFirewall; priority-- {
		l, err = link.AttachNetfilter(link.NetfilterOptions{Program: program, ProtocolFamily: family, Hook: link.NetfilterInetLocalIn, Priority: priority})
		if !errors.Is(err, unix.EBUSY) {
			break
		}
	}
	return l, err
}

// Close detaches the filter.
func (f *Filter) Close() {
	for _, l := range f.links {
		_ = l.Detach() // closing does it too, but not at once
		l.Close()
	}
	f.Maps.Close()
}
