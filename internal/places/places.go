// Package places tells an interface's program which addresses to answer for: those at which
// Linux would give the request to a UDP server, and that the policy serves.
package places

import (
	"iter"
	"net/netip"

	"xdpntp/internal/host/hostaddr"
	"xdpntp/loader"
	"xdpntp/maps"
)

// Scope is what the answer depends on, beside the interface.
type Scope struct {
	Host *hostaddr.Host
	// Serves says which of the host's addresses the policy leaves to us.
	Serves func(netip.Addr) bool
	// Unattended means that no process will follow the host's changes.
	Unattended bool
}

// ServedBy returns a Scope's Serves for a gate. IPVS's addresses are left to it, unless the gate names them.
func ServedBy(gate *maps.Gate, host *hostaddr.Host) func(netip.Addr) bool {
	balanced := host.Balanced(gate.Port())
	return func(a netip.Addr) bool { return gate.Serves(a) && (!balanced[a] || gate.Names(a)) }
}

// VLANOf gives tags the program's form.
func VLANOf(tags hostaddr.Tags) (vlan maps.VLAN) {
	for _, tag := range tags {
		vlan = vlan.Within(tag.ID, tag.Service)
	}
	return vlan
}

// Of gives an interface's places, the likeliest to be asked for first.
func (s Scope) Of(ifindex int, mode loader.Mode) iter.Seq[maps.Place] {
	blind := mode != loader.TC && s.Host.LosesTags(ifindex)
	return func(yield func(maps.Place) bool) {
		// It could become the backup unnoticed, and its replies would then mislead the switch. The bond's own program answers.
		if s.Unattended && s.Host.InActiveBackupBond(ifindex) {
			return
		}
		for d := range s.Host.Deliveries(ifindex) {
			if !s.Serves(d.Addr()) {
				continue
			}
			address := maps.Address{Addr: d.Addr(), MAC: d.MAC, Broadcast: d.Broadcast(), OnVLAN: blind}
			more := yield(maps.Place{Address: address, VLAN: VLANOf(d.Tags)})
			if more && blind && d.Direct {
				more = yield(maps.Place{Address: address})
			}
			if !more {
				return
			}
		}
	}
}

// Apply gives an attachment its places. left means that there was no room for all.
func (s Scope) Apply(a *loader.Attachment) (left bool, err error) {
	return a.Maps.SetPlaces(s.Host.MAC(a.Ifindex), s.Of(a.Ifindex, a.Mode))
}

// TooMany is the warning for that.
const TooMany = "has more addresses than the program holds, so the least likely to be asked pass to the host; name those to serve in `address`"
