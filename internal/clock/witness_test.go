package clock

import (
	"testing"
	"time"
)

func TestTheWitnessIsAskedPolitely(t *testing.T) {
	for name, c := range map[string]struct {
		answer answer
		most   int
	}{
		"silent":       {answer{}, 14},
		"kissing":      {answer{kissed: true}, 4},
		"contradicts":  {answer{usable: true, offset: time.Second}, 4},
		"agrees":       {answer{usable: true}, 60},
		"inconclusive": {answer{usable: true, offset: 20 * time.Millisecond, delay: time.Second}, 8 + 3600/32},
	} {
		var w witness
		c.answer.address = "a"
		queries := 0
		for raw := time.Hour; raw < 2*time.Hour; raw += time.Second {
			source := mark{Raw: raw}
			source.At.TAI = source.At.TAI.Add(raw)
			w.list(&upstreams{servers: []string{"a"}}, raw)
			if w.next(&source, raw) != "" {
				queries++
				w.asked(&c.answer, raw)
				w.hear(&c.answer, &source)
			}
		}
		if queries == 0 || queries > c.most {
			t.Errorf("%s: %d queries in an hour, want 1 to %d", name, queries, c.most)
		}
	}
}
