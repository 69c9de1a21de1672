package maps

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"

	"xdpntp/internal/bpf"
)

// Address is a unicast address that the program answers for.
type Address struct {
	Addr netip.Addr
	// MAC is that of the device that has the address.
	MAC net.HardwareAddr
	// Broadcast is the IPv4 subnet's broadcast address, if it has one.
	Broadcast netip.Addr
	// OnVLAN means that a request with no tag is left to the host, since the card may have taken one off.
	OnVLAN bool
}

// VLAN is a frame's tags. It is 0 if there are none.
type VLAN uint32

// AnyVLAN stands for every VLAN that is not named.
const AnyVLAN = VLAN(bpf.AnyVLAN)

// Within returns the VLAN that one more tag makes. service means 802.1ad, and not 802.1Q.
func (v VLAN) Within(id uint16, service bool) VLAN {
	if id == 0 {
		return v
	}
	return v<<16 | VLAN(id) | VLAN(flag[uint32](service)*bpf.VLANServiceTag)
}

// Place is an address, for requests on one VLAN.
type Place struct {
	Address
	VLAN VLAN
}

// MaxPlaces is how many the program holds with no VLAN, and how many with one.
const MaxPlaces = bpf.MaxAddresses

// SetAddresses makes the program answer for these addresses and no others, on any VLAN,
// in frames sent to the interface's MAC or to the address's own. The last of each
// family is answered quickest.
func (s *Set) SetAddresses(mac net.HardwareAddr, addresses []Address) error {
	var places []Place
	for _, a := range slices.Backward(addresses) {
		places = append(places, Place{Address: a}, Place{a, AnyVLAN})
	}
	left, err := s.SetPlaces(mac, slices.Values(places))
	if err == nil && left {
		return fmt.Errorf("there are %d addresses, and the program holds the last %d", len(addresses), MaxPlaces)
	}
	return err
}

// SetPlaces is SetAddresses with each one's VLAN, and with the first counting most.
// left means that there was no room for all; requests for the rest pass to the host.
func (s *Set) SetPlaces(mac net.HardwareAddr, places iter.Seq[Place]) (left bool, err error) {
	local := bpf.Local{Mac: packMAC(mac)}
	plain, tagged := make(map[bpf.Address]bpf.AddressOwner), make(map[bpf.VLANAddress]bpf.AddressOwner)
	for p := range places {
		var fits bool
		if p.VLAN == 0 {
			fits = addFirst(plain, addressKey(p.Addr), p.owner())
			noteQuickest(&local, p.Addr, plain)
		} else {
			fits = addFirst(tagged, p.key(), p.owner())
		}
		left = left || !fits
	}
	publish(&s.settings.Generation, &s.settings.Slots, local)
	changed, err := replaceEntries(s.raw[bpf.AddressesMap], plain)
	if s.layout >= 3 && err == nil {
		var taggedChanged bool
		taggedChanged, err = replaceEntries(s.raw[bpf.VLANAddressesMap], tagged)
		changed = changed || taggedChanged
	}
	if changed {
		s.misses.Forget()
	}
	if err != nil {
		return left, fmt.Errorf("updating the address map: %w", err)
	}
	return left, nil
}

// HasPlace reports whether the program has a place at all, and whether it has it as it is given.
func (s *Set) HasPlace(p Place) (listed, current bool) {
	var (
		owner bpf.AddressOwner
		err   error
	)
	if p.VLAN == 0 || s.layout < 3 {
		err = s.raw[bpf.AddressesMap].Lookup(addressKey(p.Addr), &owner)
	} else {
		err = s.raw[bpf.VLANAddressesMap].Lookup(p.key(), &owner)
	}
	return err == nil, err == nil && owner == p.owner()
}

func (p Place) key() bpf.VLANAddress {
	return bpf.VLANAddress{Address: addressKey(p.Addr), Vlan: uint64(p.VLAN)}
}

func (p Place) owner() bpf.AddressOwner {
	return bpf.AddressOwner{Mac: packMAC(p.MAC), Broadcast: ipv4Word(p.Broadcast), OnVlan: flag[uint32](p.OnVLAN && p.VLAN == 0)}
}

// addFirst keeps a key's first owner, and reports whether the key is there.
func addFirst[K comparable](owners map[K]bpf.AddressOwner, key K, owner bpf.AddressOwner) bool {
	_, has := owners[key]
	if !has && len(owners) < MaxPlaces {
		owners[key], has = owner, true
	}
	return has
}

// replaceEntries makes a map hold what is wanted, and leaves alone the entries
// that it has already. It uses wanted up.
func replaceEntries[K, V comparable](m *ebpf.Map, wanted map[K]V) (changed bool, err error) {
	var (
		key   K
		value V
		gone  []K
	)
	entries := m.Iterate()
	for entries.Next(&key, &value) {
		if want, ok := wanted[key]; !ok {
			gone = append(gone, key)
		} else if want == value {
			delete(wanted, key)
		}
	}
	err = entries.Err()
	for _, key := range gone {
		err = errors.Join(err, m.Delete(key))
	}
	for key, value := range wanted {
		err = errors.Join(err, m.Update(key, value, ebpf.UpdateAny))
	}
	return len(gone)+len(wanted) > 0, err
}

// noteQuickest keeps each family's first address, which the program compares with before it looks any up.
func noteQuickest(local *bpf.Local, addr netip.Addr, owners map[bpf.Address]bpf.AddressOwner) {
	owner, has := owners[addressKey(addr)]
	switch {
	case !has || owner.OnVlan != 0:
	case addr.Is4() && local.Ipv4 == 0:
		local.Ipv4, local.Broadcast = ipv4Word(addr), owner.Broadcast
	case addr.Is6() && local.Ipv6 == bpf.Address{}:
		local.Ipv6 = addressKey(addr)
	}
}

func addressIn(key bpf.Address) netip.Addr {
	var b [16]byte
	for i, half := range key.Halves {
		binary.NativeEndian.PutUint64(b[8*i:], half)
	}
	return netip.AddrFrom16(b).Unmap()
}

func addressKey(addr netip.Addr) bpf.Address {
	b := addr.As16()
	return bpf.Address{Halves: [2]uint64{binary.NativeEndian.Uint64(b[:]), binary.NativeEndian.Uint64(b[8:])}}
}

// ipv4Word gives an IPv4 address as the program loads it from a frame.
func ipv4Word(addr netip.Addr) uint32 { return uint32(addressKey(addr).Halves[1] >> 32) }
