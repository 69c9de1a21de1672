package clock

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"
	"time"
)

// On an ordinary day, nobody but the time daemon steps the clock.
var ordinaryEvents = map[string]func(h *host){
	"xdpntp restarts": func(h *host) {
		h.stopped = true
		h.wait(h.upTo(2*h.holdover) / time.Duration(1+h.IntN(1000)))
		h.restart()
	},
	"the daemon restarts": func(h *host) {
		h.exited = true
		h.wait(h.upTo(20 * time.Second))
		h.start()
	},
	"makestep": func(h *host) {
		if h.habits.isChronyd() && !h.exited {
			h.stepPending()
			h.measured += time.Duration(h.IntN(3) - 1)
			h.stirred = h.elapsed
		}
	},
	// The new one's time may be some way from the old one's.
	"another server": func(h *host) {
		apart := h.eitherWay(seconds(math.Exp(h.between(math.Log(0.0005), math.Log(0.04)))))
		h.server = (h.server + 1) % daemonsServers
		if h.habits != localClock {
			h.utc += apart
			h.unseen += apart.Abs()
		}
		h.wait(6 * h.poll)
	},
	"the reference is lost": func(h *host) {
		h.offline = true
		h.wait(h.upTo(4 * h.poll))
		h.synchronised = h.habits == localClock
		h.wait(h.upTo(2 * h.holdover))
		h.offline = false
	},
	"the daemon does not answer": func(h *host) {
		h.cutOff = true
		h.wait(h.upTo(2 * h.holdover))
		h.cutOff = false
	},
}

func TestSimulatedOrdinaryDays(t *testing.T) {
	names := slices.Sorted(maps.Keys(ordinaryEvents))
	var failures []string
	for i := range histories() / 4 {
		h := newHost([2]uint64{*seed, histories() + i}, make(map[string]int))
		h.ordinary, h.maxSlew = true, []float64{40e-6, 500e-6, 1.0 / 12}[h.IntN(3)]
		story := fmt.Sprintf("day %d: %s at poll %s, holdover %s", i, h.habits, h.poll, h.holdover)
		h.start()
		h.restart()
		h.wait(10 * time.Second)
		for n := 0; n < 5 && h.faults == nil; n++ {
			name := names[h.IntN(len(names))]
			story += fmt.Sprintf("; %s at %s", name, h.elapsed)
			ordinaryEvents[name](h)
			h.update()
			h.wait(h.upTo(2 * h.poll))
		}
		if h.faults != nil {
			failures = append(failures, story+"\n"+h.faults[0])
		}
	}
	if failures != nil {
		t.Errorf("%d days failed, such as\n%s", len(failures), strings.Join(failures[:min(len(failures), 8)], "\n"))
	}
}
