//go:build vm

package guest_test

import (
	"fmt"
	"math"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

// checkBound holds a reply, if it is a synchronised one, to 10 ms and its root distance.
func (s *scene) checkBound(r *truth, w *lab.Wire) (synchronised bool) {
	before, _ := r.now()
	m, err := w.Client.NTP(w.Server4, false).Try()
	after, _ := r.now()
	if err != nil || !m.Reply.Synchronised() {
		return false
	}
	delay, dispersion := m.Reply.Root()
	wrongBy := max(ntp.FromTime(before).Sub(m.Reply.Receive), m.Reply.Receive.Sub(ntp.FromTime(after)))
	if wrongBy > 10*time.Millisecond+delay/2+dispersion {
		s.t.Errorf("a reply is %s wrong, with a root distance of %s", wrongBy, delay/2+dispersion)
	}
	return true
}

// expectNoOutage fails if a watcher has had a bad reply since some moment.
func (s *scene) expectNoOutage(since time.Duration, watchers ...*watcher) {
	s.awaitTime(watchers...)
	for _, w := range watchers {
		if bad := time.Duration(w.lastUnsynchronised.Load()); bad > since {
			s.t.Errorf("%s was told \"unsynchronised\" after %s", w.name, bad-since)
		}
	}
}

func TestSmallStepsAddUp(t *testing.T) {
	s := newScene(t)
	r := startTruth(s.Lab, ordinaryDay)
	s.upstream(r)
	s.slowChronyd()
	s.live.Serve("--source", "chrony", "--confirm-steps", "off")
	for i := range 8 {
		stepClock(s.Lab, 7*time.Millisecond)
		time.Sleep(time.Second)
		if synchronised := s.checkBound(r, s.live); synchronised != (i == 0) {
			t.Errorf("after %d steps, synchronised is %t", i+1, synchronised)
		}
	}
	clock := s.live.Server.Status().Clock
	expect.Contains(t, clock.Detail, "xdpntp trust", "about 2h16m32s")
}

// slewingChronyd starts with the clock some way out, and is slow to slew that away.
func (s *scene) slewingChronyd(r *truth, behind time.Duration) *lab.Chronyd {
	r.shift(behind, 0, 0)
	s.upstream(r)
	return s.slowChronyd("maxslewrate 40")
}

func TestChronydsOwnStepsAndRestartsCostNoService(t *testing.T) {
	s := newScene(t)
	r := startTruth(s.Lab, ordinaryDay)
	chronyd := s.slewingChronyd(r, 30*time.Millisecond)
	s.start(r, "--source", "chrony", "--confirm-steps", "off")
	for range 10 {
		chronyd.Chronyc("makestep")
		time.Sleep(400 * time.Millisecond)
		s.expectReason("following")
	}
	began := sysclock.Raw()
	chronyd.Stop()
	chronyd = s.live.Server.ChronydAs(nil, "bindcmdaddress /run/chrony/chronyd.sock", "port 0")
	s.expectReason("source_not_ready")
	chronyd.Chronyc("add", "server", s.live.Client4.String(), "minpoll", "-2", "maxpoll", "-2")
	s.expectReason("following")
	s.expectNoOutage(began, s.running...)
}

func TestTheHoldoverOutlastsASlew(t *testing.T) {
	s := newScene(t)
	r := startTruth(s.Lab, ordinaryDay)
	chronyd := s.slewingChronyd(r, 30*time.Millisecond)
	s.live.Serve("--source", "chrony", "--persist", "--socket=false").Kill()
	s.dead.Attach("--source", "chrony")
	chronyd.Stop()
	for _, w := range []*lab.Wire{s.live, s.dead} {
		clock := w.Server.Status().Clock
		if clock.ExpiresIn < 3500 || clock.RootDispersion < math.Abs(clock.Offset) || clock.Offset < 0.01 || !s.checkBound(r, w) {
			t.Errorf("the clock is %+v", clock)
		}
	}
}

// The time daemon's server has an IPv6 address, and the hash in the reference ID is a stranger's IPv4 address.
func TestTheWitnessIsAServerThatTheDaemonNames(t *testing.T) {
	for name, start := range map[string]func(*scene){
		"NTPsec": func(s *scene) {
			config := fmt.Sprintf("server %s iburst minpoll 1 maxpoll 1\nrestrict default kod nomodify noquery limited\nrestrict 127.0.0.1\n", s.live.Client6)
			s.live.Server.Start(s.Tool("sbin/ntpd"), "-n", "-c", s.File("ntp.conf", config))
		},
		"ntpd-rs": func(s *scene) {
			s.Must(os.MkdirAll("/run/ntpd-rs", 0o755))
			// Version 1.4 cannot resolve an IPv6 address that is written as one.
			s.Must(os.WriteFile("/etc/hosts", fmt.Appendf(nil, "127.0.0.1 localhost\n%s upstream\n", s.live.Client6), 0o644))
			s.Must(os.WriteFile("/etc/nsswitch.conf", []byte("hosts: files\n"), 0o644))
			s.live.Server.Start(s.SuiteProgram("trixie", "bin/ntp-daemon", "-c", s.File("ntp.toml", `
				source = [{mode = "server", address = "upstream"}]
				server = [{listen = "127.0.0.1:123"}]
				source-defaults = {poll-interval-limits = {min = 0, max = 0}, initial-poll-interval = 0}
				synchronization = {minimum-agreeing-sources = 1}
				observability = {log-level = "warn", observation-path = "/run/ntpd-rs/observe"}`))...)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t)
			r := startTruth(s.Lab, ordinaryDay)
			h := s.live.Client
			h.StandIn(fmt.Sprintf("[%s]:123", s.live.Client6), r.now)
			stranger := ntp.ReferenceIDOf(s.live.Client6).Text(2)
			h.AddAddress(s.live.Name, stranger+"/32")
			s.live.Server.AddRoute(stranger+"/32", s.live.Client4)
			var asked atomic.Int64
			h.StandIn(stranger+":123", func() (time.Time, ntp.Leap) {
				asked.Add(1)
				return r.now()
			})
			start(s)
			s.live.Serve("--source", "ntp:127.0.0.1:123", "--socket=false")
			s.expectReason("following")
			s.stepRightly(r, 3*time.Second)
			s.expectReason("confirmed")
			if asked.Load() != 0 {
				t.Errorf("%s got %d queries", stranger, asked.Load())
			}
		})
	}
}

func TestTheWitnessMayBeAnotherOfTheDaemonsServers(t *testing.T) {
	s := newScene(t)
	r := startTruth(s.Lab, ordinaryDay)
	// The one that chronyd follows has its NTP on another port, and so never answers us.
	s.live.Client.StandIn(s.live.Client4.String()+":1123", r.now)
	s.live.Client.StandIn(fmt.Sprintf("[%s]:123", s.live.Client6), r.now)
	s.live.Server.ChronydAs(nil, "bindcmdaddress /run/chrony/chronyd.sock", "port 0", "maxupdateskew 0.01",
		"server "+s.live.Client4.String()+" port 1123 prefer minpoll 10 maxpoll 10 iburst",
		"server "+s.live.Client6.String()+" minpoll 10 maxpoll 10 iburst").WaitSynchronised()
	s.live.Serve("--source", "chrony")
	s.stepRightly(r, 3*time.Second)
	s.expectReason("confirmed")
}

func TestALocalSourceEndsASuspicion(t *testing.T) {
	s := newScene(t)
	r := startTruth(s.Lab, ordinaryDay)
	s.upstream(r)
	s.slowChronyd()
	daemon := s.live.Serve("--source", "chrony")
	stepClock(s.Lab, 3*time.Second)
	s.expectReason("contradicted")
	daemon.Stop()
	s.live.Serve("--source", "local")
	s.expectReason("following")
}
