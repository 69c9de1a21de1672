package chrony

import (
	"encoding/binary"
	"net/netip"
	"time"

	"xdpntp/internal/protocol/ntp"
)

var (
	sourceCount = command{name: "sources", request: 14, reply: 2, length: 4}
	sourceData  = command{name: "sources", request: 15, reply: 3, length: 48}
)

// Source is a line of `chronyc sources`.
type Source struct {
	// Address is not valid for a reference clock.
	Address                        netip.Addr
	Poll                           time.Duration
	Reached, Selected, Falseticker bool
}

// Sources asks for chronyd's servers, peers and reference clocks.
func (c *Conn) Sources() (sources []Source, err error) {
	const most, selected, falseticker, referenceClock = 64, 0, 2, 2
	b, err := c.exchange(sourceCount, 0)
	if err != nil {
		return nil, err
	}
	for index := range min(binary.BigEndian.Uint32(b), most) {
		b, err = c.exchange(sourceData, index)
		if err != nil {
			return sources, err
		}
		word := func(at int) uint16 { return binary.BigEndian.Uint16(b[at:]) }
		s := Source{Poll: ntp.PollInterval(int(int16(word(20)))), Selected: word(24) == selected, Falseticker: word(24) == falseticker, Reached: word(30) != 0}
		if word(26) != referenceClock { // which has its ID in the address's place
			s.Address = address(b)
		}
		sources = append(sources, s)
	}
	return sources, nil
}
