package clock

import (
	"testing"
	"time"
)

func TestPaceGetsPastALimiterThatRestartsAtEachRefusal(t *testing.T) {
	for _, cutoff := range []time.Duration{1500 * time.Millisecond, 10 * time.Second, 100 * time.Second} {
		var p pace
		var answers, refusals int
		start := time.Unix(0, 0)
		now, last := start, start
		for now.Sub(start) < 24*time.Hour {
			refused := now.Sub(last) < cutoff
			last = now
			if refused {
				refusals++
				now = now.Add(p.refused(now))
			} else {
				answers++
				now = now.Add(p.answered(now))
			}
		}
		if answers < int(24*time.Hour/(2*cutoff)) || refusals > 60 {
			t.Errorf("with a cutoff of %s, a day brought %d answers and %d refusals", cutoff, answers, refusals)
		}
	}
}
