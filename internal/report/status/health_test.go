package status

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func healthyReport() *Report {
	good := Clock{State: Synchronised}
	return &Report{
		Clock: &good, Daemon: &Daemon{Reload: Reload{OK: true}}, Socket: &Socket{},
		Interfaces: []Interface{{Name: "a", LinkUp: true, Clock: good}, {Name: "b", LinkUp: true, Clock: good}},
	}
}

func TestHealth(t *testing.T) {
	for name, c := range map[string]struct {
		change           func(*Report)
		problem, warning string
	}{
		"all is well":      {func(*Report) {}, "", ""},
		"one link is down": {func(r *Report) { r.Interfaces[1].LinkUp = false }, "", "b's link is down"},
		"both are":         {func(r *Report) { r.Interfaces[0].LinkUp, r.Interfaces[1].LinkUp = false, false }, "link is down", "a's link"},
		"the socket alone": {func(r *Report) { r.Interfaces = nil }, "", ""},
		"none exists":      {func(r *Report) { r.Interfaces, r.Daemon.Unserved = nil, []Unserved{{Name: "a"}} }, "no interface", "a is not served"},
		"detached":         {func(r *Report) { r.Interfaces, r.Daemon.Unserved = nil, []Unserved{{Name: "a", Exists: true}} }, "", "a is not served"},
		"detached, and down": {func(r *Report) {
			r.Interfaces, r.Daemon.Unserved = nil, []Unserved{{Name: "a", Exists: true, LinkDown: true}}
		}, "no interface", "a is not served"},
		"idle":             {func(r *Report) { r.Socket, r.Interfaces[0].Idle, r.Interfaces[1].Idle = nil, true, true }, "no interface", ""},
		"no worker":        {func(r *Report) { r.NTS, r.Interfaces[0].MissingWorkers = &NTS{}, 1 }, "", "1 queue(s)"},
		"nor a socket":     {func(r *Report) { r.NTS, r.Socket, r.Interfaces[0].MissingWorkers = &NTS{}, nil, 1 }, "NTS requests are dropped", "1 queue(s)"},
		"a refused reload": {func(r *Report) { r.Daemon.Reload = Reload{Error: "why"} }, "", "in force: why"},
		"unsynchronised":   {func(r *Report) { r.Interfaces, r.Clock.State, r.Clock.Detail = nil, Unsynchronised, "why" }, "why", ""},
	} {
		r := healthyReport()
		c.change(r)
		r.Conclude()
		warnings := strings.Join(r.Warnings, "; ")
		if r.Healthy != (c.problem == "") || !strings.Contains(r.Problem, c.problem) || (warnings == "") != (c.warning == "") || !strings.Contains(warnings, c.warning) {
			t.Errorf("%s: healthy is %t, with %q and %q", name, r.Healthy, r.Problem, warnings)
		}
	}
}

func TestTextFitsEightyColumnsAndStaysText(t *testing.T) {
	r := healthyReport()
	r.Daemon.Reload = Reload{Error: strings.Repeat("é", 200) + strings.Repeat(" word\x1b\n", 40)}
	r.Conclude()
	for line := range strings.SplitSeq(r.Text(), "\n") {
		if utf8.RuneCountInString(line) > 80 || strings.Contains(line, "\x1b") {
			t.Errorf("%q", line)
		}
	}
}
