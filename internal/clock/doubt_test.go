package clock

import (
	"testing"
	"time"
)

func TestAStepBehindTheDaemonsBackIsDoubted(t *testing.T) {
	type event struct {
		// The system clock is stepped, and the source's offset from it moves.
		step, correct time.Duration
		// A measurement ends in a correction, as the source reports it.
		measures        bool
		reports         time.Duration
		smears, another bool
		doubted         bool
	}
	const s = time.Second
	quiet, doubted := event{measures: true}, event{measures: true, doubted: true}
	for name, events := range map[string][]event{
		"undone at once":           {{step: 2 * s, doubted: true}, {step: -2 * s}},
		"its own step":             {{step: 2 * s, measures: true, reports: 2 * s}},
		"its correction made good": {{correct: 2 * s, measures: true, reports: 2 * s}, {step: 2 * s, correct: -2 * s}},
		"its correction smoothed":  {{measures: true, reports: 2 * s, smears: true}},
		"another source's old one": {{measures: true, reports: 2 * s, another: true}},
		"mended by the daemon": {
			{step: 2 * s, doubted: true}, {correct: -2 * s, measures: true, reports: -2 * s, doubted: true}, doubted, doubted, quiet,
		},
		"half mended before we look": {
			{step: 2 * s, correct: -s / 2, measures: true, reports: -s / 2, doubted: true}, doubted, doubted, doubted, doubted, doubted, doubted, quiet,
		},
		"mended before we look, and then overshot": {
			{measures: true, reports: -2 * s, doubted: true},
			{step: -s / 5, measures: true, reports: -s / 5, doubted: true},
			{step: s / 5, measures: true, reports: s / 5, doubted: true},
			doubted, doubted, quiet,
		},
	} {
		var d doubt
		r := reading{at: instantAt("2026-12-18 00:00:00"), referenceID: 1}
		previous := new(r)
		for i, e := range events {
			r.at, r.raw = later(r.at, 10*s), r.raw+10*s
			r.at.TAI, r.offset, r.smears = r.at.TAI.Add(e.step), r.offset+e.correct, e.smears
			if e.measures {
				r.reference, r.lastCorrection = r.reference+1, e.reports
			}
			if e.another {
				r.source = "another"
			}
			got := d.check(previous, new(r), time.Hour)
			if previous = new(r); got != e.doubted {
				t.Errorf("%s, reading %d: doubted is %t", name, i, got)
			}
		}
	}
}
