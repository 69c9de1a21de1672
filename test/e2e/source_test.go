package e2e_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/client"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

const quarter = 250 * time.Millisecond

// withUpstream gives the wire's server a stratum 1 chronyd on the same wire,
// and returns a directive that follows it a quarter of a second ahead.
func withUpstream(w *lab.Wire) string {
	w.Client.Reference()
	return "server " + w.Client4.String() + " offset 0.25" + lab.Quick
}

// This test has /run/chrony, where --source auto looks, so it runs alone.
func TestBesideAHostChronyd(t *testing.T) {
	w := lab.New(t).Wire()
	follow := withUpstream(w)
	cert, key := w.Certificate()
	keys := w.Server.File("keys", "7 SHA1 HEX:00112233445566778899aabbccddeeff00112233\n")
	// Its upstream's replies come to port 123, through the XDP program.
	host := w.Server.Chronyd("bindcmdaddress /run/chrony/chronyd.sock", follow, "acquisitionport 123", "allow",
		"keyfile "+keys, "ntsservercert "+cert, "ntsserverkey "+key, "ntsprocesses 0")
	t.Cleanup(func() { os.RemoveAll("/run/chrony") })
	host.WaitSynchronised()
	daemon := w.Server.Serve("-i", w.Name)
	expect.Contains(t, daemon.Output(), "source=chrony:/run/chrony/chronyd.sock", "UDP port 123 is in use")

	t.Run("chronyd hears its upstream", func(*testing.T) {
		heard := func() int {
			n, _ := strconv.Atoi(host.Report("ntpdata")["Total valid RX"])
			return n
		}
		before := heard()
		w.Server.Eventually(func() error {
			if now := heard(); now < before+10 || w.Server.Status().Interfaces[0].XDP.Passed["not_request"] < 10 {
				return fmt.Errorf("chronyd has had %d replies since XDP came", now-before)
			}
			return nil
		})
	})

	t.Run("clients get its state and its time", func(t *testing.T) {
		asked := host.Report("serverstats")["NTP packets received"]
		for _, address := range w.Addresses() {
			m := expect.Interleaved(w.Client, w.Client.NTP(address, true))
			expect.Offset(t, m, quarter, time.Millisecond)
			m = w.Client.NTP(address, false).Best(5)
			expect.Offset(t, m, quarter, time.Millisecond)
			if h := m.Reply; h.Stratum != 2 || h.ReferenceID.Text(2) != w.Client4.String() || h.Leap != ntp.LeapNone || h.RootDelay == 0 || h.RootDispersion == 0 {
				t.Errorf("%+v does not mirror %v", h, host.Report("tracking"))
			}
		}
		if now := host.Report("serverstats")["NTP packets received"]; now != asked {
			t.Errorf("chronyd answered: its count went from %s to %s", asked, now)
		}
	})

	t.Run("its keyed and NTS clients get through", func(*testing.T) {
		clients := w.Client.Chronyd("port 0", "cmdport 0", "keyfile "+keys, "ntstrustedcerts "+cert,
			"server "+w.Server4.String()+" key 7"+lab.Quick, "server "+w.Server6.String()+" nts"+lab.Quick)
		for _, address := range w.Addresses() {
			clients.WaitReport(map[string]string{"Authenticated": "Yes", "NTP tests": "111 111 1111"}, "ntpdata", address.String())
		}
	})

	t.Run("nothing is left in its directory", func(t *testing.T) {
		daemon.Kill()
		w.Server.Serve("-i", w.Name).Stop()
		if left, _ := filepath.Glob("/run/chrony/xdpntp*"); len(left) > 0 {
			t.Errorf("left: %v", left)
		}
	})
}

func TestEachWayToTheDaemonGivesItsTime(t *testing.T) {
	t.Parallel()
	for source, c := range map[string]struct{ directive, found string }{
		"auto, by UDP 323": {"port 0", "chrony:127.0.0.1"},
		"auto, by NTP":     {"cmdport 0", "ntp:127.0.0.1:123"},
		"chrony":           {"port 0", "chrony:127.0.0.1"},
		"chrony:[::1]:324": {"cmdport 324", "chrony:[::1]:324"},
		"ntp:[::1]:11123":  {"port 11123", "ntp:[::1]:11123"},
	} {
		t.Run(source, func(t *testing.T) {
			w := newWire(t)
			follow := withUpstream(w)
			w.Server.Chronyd(follow, "allow", c.directive).WaitSynchronised()
			w.Serve("--source", strings.Split(source, ",")[0])
			m := w.Client.NTP(w.Server4, false).Best(5)
			expect.Offset(t, m, quarter, 5*time.Millisecond)
			if report := w.Server.Status(); m.Reply.Stratum != 2 || report.Clock.Source != c.found || report.Interfaces[0].XDP.Responses.Basic.IPv4 != 5 {
				t.Errorf("stratum %d, with status %+v", m.Reply.Stratum, report)
			}
		})
	}
}

func TestSmoothedTimeIsServed(t *testing.T) {
	w := newWire(t)
	follow := withUpstream(w)
	host := w.Server.Chronyd(follow, "allow", "port 11123", "smoothtime 400 0.001")
	host.WaitSynchronised()
	host.Chronyc("smoothtime", "activate")
	// chronyd's own time now jumps by 100 ms, and smoothing hides that.
	host.Chronyc("delete", w.Client4.String())
	host.Chronyc(strings.Fields("add " + strings.Replace(follow, "0.25", "0.35", 1))...)
	host.Eventually(func() error {
		if report := host.Report("tracking"); !strings.HasPrefix(report["System time"], "0.3") {
			return fmt.Errorf("chronyd has not moved: %v", report)
		}
		return nil
	})
	w.Serve("--source", "chrony")
	m := w.Client.NTP(w.Server4, false).Best(5)
	expect.Offset(t, m, quarter, 10*time.Millisecond)
	if m.Reply.ReferenceID.Text(2) != "127.127.1.255" {
		t.Errorf("reference ID %s", m.Reply.ReferenceID.Text(2))
	}
}

func TestTheSourceComesAndGoes(t *testing.T) {
	w := newWire(t)
	daemon := w.Serve("--source", "chrony", "--holdover", "4s")
	c := w.Client.NTP(w.Server4, false)
	health := func(want int) {
		t.Helper()
		if code, body := w.Server.Get("/healthz"); code != want {
			t.Errorf("/healthz gives %d %q, want %d", code, body, want)
		}
	}
	if m := c.Ask(); !expect.Unsynchronised(m) || m.Offset().Abs() > m.Delay() {
		t.Errorf("with no source: %+v", m)
	}
	expect.Contains(t, daemon.Output(), "replying as unsynchronised", "no time daemon answers")
	health(503)

	host := w.Server.Reference("port 0")
	expect.Reply(w.Client, c, expect.Synchronised)
	health(200)

	host.Stop()
	daemon.WaitFor("holding over")
	if m := c.Ask(); !expect.Synchronised(m) || m.Reply.RootDispersion == 0 {
		t.Errorf("in holdover: %+v", m.Reply)
	}
	expect.NoTime(w.Server, c)
	daemon.WaitFor("the holdover has run out")
	health(503)

	w.Server.Reference("port 0")
	expect.Reply(w.Client, c, expect.Synchronised)
}

func TestAnUnsynchronisedChronydIsMirrored(t *testing.T) {
	w := newWire(t)
	w.Server.Chronyd("port 0")
	expect.Contains(t, w.Serve("--source", "auto").Output(), "chronyd is not synchronised")
	if m := w.Client.NTP(w.Server4, false).Ask(); !expect.Unsynchronised(m) {
		t.Errorf("%+v", m.Reply)
	}
}

func TestItNeverFollowsItself(t *testing.T) {
	t.Parallel()
	for _, source := range []string{"ntp:127.0.0.1:123", "ntp:[::1]:123", "ntp:198.18.0.1:123"} {
		w := lab.New(t).Wire()
		expect.Contains(t, w.Serve("--source", source).Output(), "xdpntp's own socket")
		if m := w.Client.NTP(w.Server4, false).Ask(); !expect.Unsynchronised(m) {
			t.Errorf("%s: %+v", source, m.Reply)
		}
	}
}

func TestWithNoDaemonTheKernelDecides(t *testing.T) {
	t.Parallel()
	for _, source := range []string{"kernel", "auto"} {
		w := lab.New(t).Wire()
		w.Serve("--source", source)
		discipline, err := sysclock.ReadDiscipline()
		w.Server.Must(err)
		m := w.Client.NTP(w.Server4, false).Ask()
		if report := w.Server.Status(); expect.Synchronised(m) != discipline.Synchronised || report.Clock.Source != "kernel" {
			t.Errorf("%s: adjtimex says %+v, the reply %+v, and status %+v", source, discipline, m.Reply, report.Clock)
		}
	}
}

func TestLocalStratum(t *testing.T) {
	w := newWire(t)
	w.Attach("--source", "local:1")
	if h := w.Client.NTP(w.Server4, false).Ask().Reply; h.Stratum != 1 || h.ReferenceID.Text(1) != "LOCL" {
		t.Errorf("%+v", h)
	}
}

// The daemon here is a stand-in, whose clock is about to insert a leap second.
func TestLeapSecondWithNoProcessRunning(t *testing.T) {
	w := newWire(t)
	midnight := time.Now().Add(5 * time.Second)
	offset := time.Date(2031, 1, 1, 0, 0, 0, 0, time.UTC).Sub(midnight)
	w.Server.StandIn("127.0.0.1:11123", func() (time.Time, ntp.Leap) { return time.Now().Add(offset), ntp.LeapInsert })
	w.Attach("--source", "ntp:127.0.0.1:11123")

	var seen []string
	expect.Reply(w.Client, w.Client.NTP(w.Server4, false), func(m client.Measurement) bool {
		if leap := m.Reply.Leap.String(); len(seen) == 0 || seen[len(seen)-1] != leap {
			seen = append(seen, leap)
		}
		switch m.Reply.Leap {
		case ntp.LeapInsert:
			expect.Offset(t, m, offset, 100*time.Millisecond)
		case ntp.LeapNone:
			expect.Offset(t, m, offset-time.Second, 100*time.Millisecond)
		}
		return m.Reply.Leap == ntp.LeapNone
	})
	if got := strings.Join(seen, " "); got != "insert unsynchronised none" {
		t.Errorf("the leap indicator went: %s", got)
	}
}

func TestARestartHoldsOverWhileTheDaemonIsAway(t *testing.T) {
	w := newWire(t)
	host := w.Server.Reference("port 0")
	w.Attach("--source", "auto")
	host.Stop()
	expect.Contains(t, w.Serve("--source", "auto").Output(), "holding over")
	if h := w.Client.NTP(w.Server4, false).Ask().Reply; h.Stratum != 1 {
		t.Errorf("%+v", h)
	}
}

func TestAServerOnAnotherHostIsAStratumAway(t *testing.T) {
	w := newWire(t)
	w.Client.Reference("bindcmdaddress "+w.Client4.String(), "cmdallow")
	expect.Contains(t, w.Attach("--source", "chrony:"+w.Client4.String()), "it is on another host")
	w.Attach("--source", "ntp:"+w.Client4.String()+":123")
	if h := w.Client.NTP(w.Server4, false).Ask().Reply; h.Stratum != 2 || h.ReferenceID.Text(2) != w.Client4.String() {
		t.Errorf("%+v", h)
	}
}
