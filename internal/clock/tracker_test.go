package clock

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
)

// scripted is a source that is 250 ms ahead while it is up.
type scripted struct {
	name string
	down bool
}

func (s *scripted) read(context.Context) (reading, error) {
	if s.down {
		return reading{}, errors.New(s.name + " is down")
	}
	r := systemReading(s.name, 2, 1)
	r.offset, r.reference, r.basis = 250*time.Millisecond, 1, byMeasurement
	return r, nil
}

func (*scripted) close() {}

func TestHoldover(t *testing.T) {
	for name, c := range map[string]struct {
		meanwhile func(*sysclock.Instant)
		holds     bool
		log       string
	}{
		"soon after":  {func(*sysclock.Instant) {}, true, "holding over"},
		"an hour on":  {func(i *sysclock.Instant) { *i = later(*i, -time.Hour) }, false, "the holdover has run out"},
		"over a step": {func(i *sysclock.Instant) { i.Mono += time.Second }, false, "stepped since"},
		"over a new TAI offset": {func(i *sysclock.Instant) {
			i.TAI, i.TAIOffset = i.TAI.Add(-37*time.Second), i.TAIOffset-37*time.Second
		}, true, "holding over"},
	} {
		var log bytes.Buffer
		daemon := &scripted{name: "daemon"}
		tracker := NewTracker(Spec{}, Options{Holdover: time.Hour}, slog.New(slog.NewTextHandler(&log, nil)))
		tracker.source = daemon
		tracker.Update(t.Context())
		daemon.down = true
		c.meanwhile(&tracker.machine.held.reading.at) // moving the reading back stands for the clock moving on
		state, now := tracker.Update(t.Context()), sysclock.Now()

		if holds := state.Synchronised(now.TAI); holds != c.holds || strings.Count(log.String(), c.log) != 1 {
			t.Errorf("%s: synchronised %t, with log\n%s", name, holds, &log)
		}
		if got := ahead(state, now).Round(time.Microsecond); c.holds && got != 250*time.Millisecond {
			t.Errorf("%s: ahead by %s", name, got)
		}
		daemon.down = false
		if state := tracker.Update(t.Context()); state.LeapAt(now.TAI) != ntp.LeapNone {
			t.Errorf("%s: not synchronised when the source came back", name)
		}
	}
}

func TestAStepWhileTheDaemonIsAwayIsDoubtedWhenItReturns(t *testing.T) {
	daemon := &scripted{name: "daemon"}
	tracker := NewTracker(Spec{}, Options{Holdover: time.Hour}, slog.New(slog.DiscardHandler))
	tracker.source = daemon
	tracker.Update(t.Context())
	tracker.machine.held.reading.at.TAI -= ntp.TAI(2 * time.Second) // stands for a step forward
	tracker.machine.Last.At = tracker.machine.held.reading.at
	for _, daemon.down = range []bool{true, false} {
		if tracker.Update(t.Context()).Synchronised(sysclock.Now().TAI) {
			t.Errorf("synchronised, with the daemon down: %t", daemon.down)
		}
	}
}

func TestAnInheritedStateEndsAtAStepThatIsUndone(t *testing.T) {
	daemon := &scripted{name: kindChrony}
	newTracker := func() *Tracker {
		tracker := NewTracker(Spec{}, Options{Holdover: time.Hour}, slog.New(slog.DiscardHandler))
		tracker.source = daemon
		return tracker
	}
	state, heir := newTracker().Update(t.Context()), newTracker()
	heir.Inherit(state)
	daemon.down = true
	for i, step := range []time.Duration{0, time.Second, -time.Second} {
		state.TaiMinusMonoNs -= uint64(step)
		if got := heir.Update(t.Context()).Synchronised(sysclock.Now().TAI); got != (i == 0) {
			t.Errorf("after a step of %s, synchronised is %t", step, got)
		}
	}
}

func TestSearchTakesTheFirstThatAnswersAndKeepsLooking(t *testing.T) {
	first, second := &scripted{name: "first", down: true}, &scripted{name: "second", down: true}
	s := &search{daemons: []source{first, second}, kernel: &scripted{name: "kernel"}, holdover: time.Hour}
	for _, step := range []struct {
		change func()
		want   string
	}{
		{func() {}, "kernel"},
		{func() { second.down = false }, "second"},
		{func() { first.down, s.searched = false, time.Time{} }, "first"},
		{func() { first.down = true }, "second"},
		{func() { second.down = true }, ""}, // the holdover is better than the kernel
		{func() { s.heard = s.heard.Add(-time.Hour) }, "kernel"},
	} {
		step.change()
		if r, err := s.read(t.Context()); r.source != step.want {
			t.Fatalf("following %q (%v), want %q", r.source, err, step.want)
		}
	}
}

func TestParseSpec(t *testing.T) {
	for text, problem := range map[string]string{
		"auto": "", "kernel": "", "local": "", "local:1": "", "chrony": "", "chrony:/run/c.sock": "", "chrony:[::1]:323": "",
		"ntp:127.0.0.1:11123": "", "ntp:[::1]:123": "",
		"": "use auto", "gps": "use auto", "auto:1": "use auto", "local:0": "1 to 15", "local:16": "1 to 15", "local:x": "1 to 15",
		"chrony:": "path", "ntp": "address", "ntp:localhost:0": "port", "ntp:localhost:http": "port",
	} {
		_, err := ParseSpec(text)
		if (err == nil) != (problem == "") || err != nil && !strings.Contains(err.Error(), problem) {
			t.Errorf("%q: error %v, want %q", text, err, problem)
		}
	}
}
