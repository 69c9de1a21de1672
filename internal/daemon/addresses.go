package daemon

import (
	"errors"
	"net/netip"

	"xdpntp/internal/host/hostaddr"
	"xdpntp/internal/places"
	"xdpntp/maps"
	"xdpntp/userspace"
)

// serveAddresses has the programs answer at the addresses that all of some gates serve.
func (x *interfaces) serveAddresses(gates ...*maps.Gate) {
	host, err := hostaddr.Read()
	if err == nil {
		x.services = host.Services()
		x.server.SetVRFs(x.vrfsOf(host))
		err = x.applyPlaces(places.Scope{Host: host, Serves: servedByAll(gates, host)})
	}
	if err != nil && !x.addressesAreStale {
		x.log.Error("the program's addresses are out of date", "reason", err)
	}
	x.addressesAreStale = err != nil
}

func servedByAll(gates []*maps.Gate, host *hostaddr.Host) func(netip.Addr) bool {
	first := places.ServedBy(gates[0], host)
	if len(gates) == 1 {
		return first
	}
	rest := servedByAll(gates[1:], host)
	return func(a netip.Addr) bool { return first(a) && rest(a) }
}

func (x *interfaces) applyPlaces(scope places.Scope) (err error) {
	for _, s := range x.served {
		left, applyErr := scope.Apply(s.Attachment)
		err = errors.Join(err, applyErr)
		if left && !s.hasTooManyAddresses {
			x.log.Warn(s.Name + " " + places.TooMany)
		}
		x.mu.Lock()
		s.hasTooManyAddresses = left
		x.mu.Unlock()
	}
	return err
}

// leaveAddresses readies the programs that are pinned for having nobody to follow the host for them.
func (x *interfaces) leaveAddresses() {
	host, err := hostaddr.Read()
	if err != nil {
		return // they keep what they have
	}
	scope := places.Scope{Host: host, Serves: places.ServedBy(x.gate, host), Unattended: true}
	for _, s := range x.served {
		if s.Pinned() && host.InActiveBackupBond(s.Ifindex) {
			_, _ = scope.Apply(s.Attachment) // as above
		}
	}
}

// addressesMayHaveChanged finds the changes that nothing announces.
func (x *interfaces) addressesMayHaveChanged() bool {
	services, err := hostaddr.ReadServices()
	return x.addressesAreStale || err == nil && services != x.services
}

// vrfsOf has each device by itself, for the socket, and each served interface's VLANs, for the workers.
func (x *interfaces) vrfsOf(host *hostaddr.Host) map[userspace.Arrival]uint32 {
	vrfs := make(map[userspace.Arrival]uint32)
	for _, link := range host.Links() {
		if vrf := host.VRF(link); vrf != 0 {
			vrfs[userspace.Arrival{Ifindex: link.Attrs().Index}] = uint32(vrf)
		}
	}
	for _, s := range x.served {
		for _, r := range host.Receivers(s.Ifindex) {
			if vrf := host.VRF(r.Device); vrf != 0 && r.Tags != (hostaddr.Tags{}) {
				vrfs[userspace.Arrival{Ifindex: s.Ifindex, VLAN: places.VLANOf(r.Tags)}] = uint32(vrf)
			}
		}
	}
	return vrfs
}
