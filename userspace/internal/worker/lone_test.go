package worker

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestTheAssuredDelayIsUnderEveryRecentOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var d sendDelay
		var delays []time.Duration
		for _, ns := range rapid.SliceOfN(rapid.IntRange(1000, 30_000), 1, 200).Draw(t, "delays") {
			delays = append(delays, time.Duration(ns))
			d.note(time.Duration(ns), time.Second)
		}
		most, least := slices.Min(delays[max(len(delays)-delaySpan, 0):])/3, slices.Min(delays[max(len(delays)-2*delaySpan, 0):])/3
		if len(delays) < fewestDelays {
			most, least = 0, 0
		}
		if got := d.assured(time.Second); got < least || got > most || d.assured(time.Second/2) != 0 {
			t.Fatalf("%s, not from %s to %s", got, least, most)
		}
	})
}
