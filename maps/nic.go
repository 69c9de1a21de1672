package maps

import (
	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/ntp"
)

// NICClock relates the NIC's own clock to TAI. The zero value means software timestamps.
type NICClock bpf.NICState

// PublishNICClock is PublishClock for the NIC's clock.
func (s *Set) PublishNICClock(state NICClock) {
	publish(&s.nic.Generation, &s.nic.Slots, bpf.NICState(state))
}

// NICClock returns the last one published.
func (s *Set) NICClock() NICClock { return NICClock(current(&s.nic.Generation, &s.nic.Slots)) }

// Valid reports whether hardware timestamps can be converted at an instant.
func (c *NICClock) Valid(now ntp.TAI) bool { return uint64(now) < c.ExpiresTaiNs }

// TAI converts a hardware timestamp that is within two seconds of the state.
func (c *NICClock) TAI(stamp int64) (at ntp.TAI, ok bool) {
	since := stamp - int64(c.FromNicNs)
	return ntp.TAI(c.FromTaiNs + uint64(since+since*int64(c.Drift)>>32)), since == int64(int32(since))
}
