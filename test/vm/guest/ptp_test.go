//go:build vm

package guest_test

import (
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/host/nic"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

const taiOffset = 37 * time.Second

// cardClock is the PTP clock of a wire's server, held open as its user would.
type cardClock struct {
	*os.File
	lab *lab.Lab
}

func clockPath(w *lab.Wire) (path string) {
	link := w.Server.Link(w.Name)
	w.Server.Do(func() error {
		path = nic.Wishes{}.Stamping(link).Device
		return nil
	})
	return path
}

func openClock(w *lab.Wire) cardClock {
	file, err := os.OpenFile(clockPath(w), os.O_RDWR, 0)
	w.Server.Must(err)
	w.Server.Cleanup(func() { file.Close() })
	return cardClock{file, w.Server.Lab}
}

func (c cardClock) id() int32 { return unix.FdToClockID(int(c.Fd())) }

func (c cardClock) setAhead(by time.Duration) {
	c.lab.Must(unix.ClockSettime(c.id(), new(unix.NsecToTimespec(time.Now().Add(by).UnixNano()))))
}

func (c cardClock) checkAhead(t *testing.T, want time.Duration, when string) {
	t.Helper()
	var now unix.Timespec
	err := unix.ClockGettime(c.id(), &now)
	if ahead := time.Until(time.Unix(now.Unix())); err != nil || (ahead-want).Abs() > 500*time.Millisecond {
		t.Errorf("%s, the clock is %s ahead, not %s (error: %v)", when, ahead, want, err)
	}
}

func detach(w *lab.Wire, args ...string) string {
	return w.Server.MustRun(w.Server.Xdpntp("detach", append([]string{"-i", w.Name}, args...)...)...)
}

// checkAClockInUseIsSpared is for a driver that harms its clock at a native attach or detach.
func checkAClockInUseIsSpared(t *testing.T, w *lab.Wire) {
	clock := openClock(w)
	clock.setAhead(taiOffset)
	expect.Contains(t, check(w), "limited  nic0 xdp_mode: tc: init uses /dev/ptp", "limited  nic0 ptp_clock")
	daemon := w.Serve()
	expect.Contains(t, daemon.Output(), "fell back to tc", "attach before the time daemon starts")
	if i := checkMainJob(t, w); i.Mode != "tc" {
		t.Errorf("mode %s", i.Mode)
	}
	clock.checkAhead(t, taiOffset, "after serve")
	daemon.Stop()
	clock.checkAhead(t, taiOffset, "after it stopped")
	expect.NothingLeft(t, w.Server, w.Name)

	// The clock's user starts after xdpntp, which is then stopped in every way.
	clock.setAhead(0)
	clock.Close()
	daemon = w.Serve("--user", "xdpntp", "--state-dir", w.Server.Dir(), "--socket=false")
	id := expect.ProgramID(w.Server, w.Name)
	w.WaitUp()
	clock = openClock(w)
	clock.setAhead(time.Hour)
	c := w.Client.NTP(w.Server4, false)
	for _, stop := range []struct {
		name string
		do   func() string
	}{
		{"a stop", func() string { daemon.Stop(); return daemon.Output() }},
		{"a crash and a detach", func() string { w.Serve("--socket=false").Kill(); return detach(w) }},
		{"an attach and a detach", func() string { w.Attach(); expect.Reply(w.Client, c, expect.Synchronised); return detach(w) }},
	} {
		expect.Contains(t, stop.do(), "stays attached and passes every packet", "init uses /dev/ptp")
		clock.checkAhead(t, time.Hour, "after "+stop.name)
		expect.SilenceExplained(w.Server, c, "passes every packet")
		report := w.Server.Status()
		if i := report.Interfaces[0]; report.Healthy || !i.Idle || i.Mode != "native" || expect.ProgramID(w.Server, w.Name) != id {
			t.Errorf("after %s: %+v", stop.name, report)
		}
	}
	clock.Close()
	expect.Contains(t, detach(w), "nic0: detached")
	expect.NothingLeft(t, w.Server, w.Name)
}

func TestSimulatedPTPClock(t *testing.T) {
	const igb = "attach_sets_clock=1 poses_as=igb"
	t.Run("that would be removed", func(t *testing.T) {
		checkAClockInUseIsSpared(t, newSimulated(t, "attach_removes_clock=1 poses_as=ixgbe").Wire)
	})
	t.Run("with a PPS input", func(t *testing.T) {
		s := newSimulated(t, igb)
		pin := strings.Replace(clockPath(s.Wire), "/dev", "/sys/class/ptp", 1) + "/pins/SDP0"
		s.Server.Must(os.WriteFile(pin, []byte("1 0"), 0))
		expect.Contains(t, s.Attach(), "tc mode", "has a PPS pin set up")
		detach(s.Wire)
		function, err := os.ReadFile(pin)
		if string(function) != "1 0\n" {
			t.Errorf("the pin's function is %q: %v", function, err)
		}
	})
	t.Run("on TAI, whose user has exited", func(t *testing.T) {
		s := newSimulated(t, igb)
		clock := openClock(s.Wire)
		clock.setAhead(taiOffset)
		clock.Close()
		expect.Contains(t, s.Attach(), "tc mode", "has been set to TAI")
	})
	t.Run("seen from a container", func(t *testing.T) {
		s := newSimulated(t, igb)
		inside := []string{s.Server.Tool("bin/unshare"), "--pid", "--fork", "--mount-proc"}
		expect.Contains(t, s.Server.MustRun(append(inside, s.Server.Xdpntp("attach", "-i", s.Name, "--source", "local")...)...), "tc mode", "cannot see who uses")
	})
	t.Run("that the operator gives up", func(t *testing.T) {
		s := newSimulated(t, igb)
		clock := openClock(s.Wire)
		expect.Contains(t, s.Attach("--xdp-mode", "native"), "native mode was asked for, although")
		clock.setAhead(taiOffset)
		expect.Contains(t, detach(s.Wire, "--force"), "nic0: detached")
		clock.checkAhead(t, 0, "after a forced detach")
	})
}
