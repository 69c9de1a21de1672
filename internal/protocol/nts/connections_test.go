package nts

import (
	"net/netip"
	"slices"
	"testing"
	"time"
)

func TestWhoGivesWay(t *testing.T) {
	type open struct {
		client byte
		stage  stage
		idle   time.Duration
	}
	for name, c := range map[string]struct {
		open []open
		// want is the index of the one that gives way to client 9, or -1.
		want int
	}{
		"the longest silent":         {[]open{{1, silent, 0}, {2, silent, time.Second}, {3, greeted, time.Minute}}, 1},
		"the client with most":       {[]open{{1, silent, time.Second}, {2, greeted, 1}, {2, greeted, 0}}, 1},
		"one that has stalled":       {[]open{{1, greeted, 0}, {2, established, 2 * time.Second}, {3, greeted, 0}}, 1},
		"none that makes progress":   {[]open{{1, greeted, 0}, {2, established, 0}, {3, kept, time.Hour}}, -1},
		"its own, if it has its all": {[]open{{1, silent, time.Hour}, {9, silent, 0}, {9, greeted, 0}}, 1},
	} {
		var (
			all     connections
			evicted []int
		)
		now, limits := time.Now(), Limits{Connections: 3, ClientConnections: 2}
		for i, o := range append(c.open, open{client: 9}) {
			client := netip.PrefixFrom(netip.AddrFrom4([4]byte{3: o.client}), 32)
			entered := all.enter(&connection{client: client, stage: o.stage, since: now.Add(-o.idle), evict: func() { evicted = append(evicted, i) }}, limits)
			if !entered {
				evicted = append(evicted, -1)
			}
		}
		if !slices.Equal(evicted, []int{c.want}) {
			t.Errorf("%s: %v gave way, want %d", name, evicted, c.want)
		}
	}
}
