package maps

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"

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
	// OnVLAN means that requests must arrive with their tag.
	OnVLAN bool
}

// SetAddresses makes the program answer for these addresses and no others, in
// frames sent to the interface's MAC or to the address's own. The last of each
// family is answered quickest.
func (s *Set) SetAddresses(mac net.HardwareAddr, addresses []Address) error {
	wanted := make(map[bpf.Address]bpf.AddressOwner, len(addresses))
	for _, a := range addresses {
		wanted[addressKey(a.Addr)] = bpf.AddressOwner{
			Mac:       packMAC(a.MAC),
			Broadcast: ipv4Word(a.Broadcast),
			OnVlan:    flag[uint32](a.OnVLAN),
		}
	}
	publish(&s.settings.Generation, &s.settings.Slots, quickest(packMAC(mac), addresses, wanted))
	if len(wanted) > bpf.MaxAddresses {
		return fmt.Errorf("this host has %d addresses, and the program holds %d", len(wanted), bpf.MaxAddresses)
	}

	err := replaceEntries(s.raw[bpf.AddressesMap], wanted)
	if err != nil {
		return fmt.Errorf("updating the address map: %w", err)
	}
	return nil
}

// replaceEntries makes a map hold what is wanted, and leaves alone the entries
// that it has already. It uses wanted up.
func replaceEntries[K, V comparable](m *ebpf.Map, wanted map[K]V) error {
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
	err := entries.Err()
	for _, key := range gone {
		err = errors.Join(err, m.Delete(key))
	}
	for key, value := range wanted {
		err = errors.Join(err, m.Update(key, value, ebpf.UpdateAny))
	}
	return err
}

// quickest picks the addresses that the program compares with before it looks any up.
func quickest(mac uint64, addresses []Address, owners map[bpf.Address]bpf.AddressOwner) bpf.Local {
	local := bpf.Local{Mac: mac}
	for _, a := range addresses {
		switch key := addressKey(a.Addr); {
		case owners[key].OnVlan != 0:
		case a.Addr.Is4():
			local.Ipv4, local.Broadcast = ipv4Word(a.Addr), owners[key].Broadcast
		default:
			local.Ipv6 = key
		}
	}
	return local
}

func addressKey(addr netip.Addr) bpf.Address {
	b := addr.As16()
	return bpf.Address{Halves: [2]uint64{binary.NativeEndian.Uint64(b[:]), binary.NativeEndian.Uint64(b[8:])}}
}

// ipv4Word gives an IPv4 address as the program loads it from a frame.
func ipv4Word(addr netip.Addr) uint32 { return uint32(addressKey(addr).Halves[1] >> 32) }
