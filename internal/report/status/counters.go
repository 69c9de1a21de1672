package status

import "xdpntp/internal/bpf"

// Counters is what one path has counted. Reasons and events that have not
// occurred are left out.
type Counters struct {
	Responses Responses         `json:"responses"`
	Passed    map[string]uint64 `json:"passed"`
	Dropped   map[string]uint64 `json:"dropped"`
	Events    map[string]uint64 `json:"events"`
	// Arrivals counts NTP packets for this host, by version and then by mode.
	Arrivals map[uint8]map[uint8]uint64 `json:"arrivals"`
}

// Responses counts replies by mode.
type Responses struct {
	Basic       Families `json:"basic"`
	Interleaved Families `json:"interleaved"`
}

// Families counts by address family.
type Families struct {
	IPv4 uint64 `json:"ipv4"`
	IPv6 uint64 `json:"ipv6"`
}

// Total adds the families up.
func (f Families) Total() uint64 { return f.IPv4 + f.IPv6 }

// DescribeCounters names the counts.
func DescribeCounters(c *bpf.Counters) Counters {
	families := func(interleaved bool) Families {
		return Families{IPv4: *c.ReplyCounter(interleaved, false), IPv6: *c.ReplyCounter(interleaved, true)}
	}
	arrivals := make(map[uint8]map[uint8]uint64)
	for kind := range bpf.ArrivalKinds {
		if version, count := kind>>3, c.Arrivals[kind]; count != 0 {
			if arrivals[version] == nil {
				arrivals[version] = make(map[uint8]uint64)
			}
			arrivals[version][kind&7] = count
		}
	}
	return Counters{
		Arrivals:  arrivals,
		Responses: Responses{Basic: families(false), Interleaved: families(true)},
		Passed:    named(c.Passed[:], bpf.ReasonNames),
		Dropped:   named(c.Dropped[:], bpf.ReasonNames),
		Events:    named(c.Events[:], bpf.EventNames),
	}
}

func named[K ~uint32](counts []uint64, names map[K]string) map[string]uint64 {
	result := make(map[string]uint64)
	for index, name := range names {
		if counts[index] != 0 {
			result[name] = counts[index]
		}
	}
	return result
}
