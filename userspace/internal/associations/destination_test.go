package associations

import (
	"testing"
	"time"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/userspace/internal/serving"
)

func TestADestinationNoticesAStepButNotASlew(t *testing.T) {
	const interval = 64 * time.Second
	var (
		to  destination
		m   serving.Snapshot
		now = 100 * ntp.Second
	)
	to.jumped(&m, now, interval)
	for _, gain := range []time.Duration{0, 30 * time.Millisecond, time.Second, 0, -time.Second} {
		m.Now.Mono, now = m.Now.Mono+interval, now.Add(interval+gain)
		if got := to.jumped(&m, now, interval); got != (gain.Abs() == time.Second) {
			t.Errorf("a gain of %s is a jump: %t", gain, got)
		}
	}
}
