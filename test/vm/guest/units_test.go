//go:build vm

package guest_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/config"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

const unitsConfig, unitsLog = "/etc/xdpntp/xdpntp.toml", "/tmp/xdpntp.log"

// units is systemd, with the units, the binary and the configuration file of `make install`.
// It is init of a PID namespace in a host's network namespace.
type units struct {
	host   *lab.Host
	parent *lab.Process
}

func startSystemd(t *testing.T, h *lab.Host) *units {
	// There is no journal here, and the BPF filesystem has the mode that systemd gives it.
	h.Must(os.MkdirAll("/etc/systemd/system/service.d", 0o755))
	h.Must(os.WriteFile("/etc/systemd/system/service.d/log.conf", []byte("[Service]\nStandardOutput=append:"+unitsLog+"\n"), 0o644))
	h.Must(os.Chmod("/sys/fs/bpf", 0o700))
	// A flood leaves little of an emulated processor.
	h.Must(os.MkdirAll("/etc/systemd/system/xdpntp.service.d", 0o755))
	h.Must(os.WriteFile("/etc/systemd/system/xdpntp.service.d/slow.conf", []byte("[Service]\nWatchdogSec=5min\n"), 0o644))
	u := &units{host: h}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(u.logged())
		}
		h.Must(os.RemoveAll(unitsLog))
	})
	u.parent = h.Start("/tools/bin/unshare", "--pid", "--mount-proc", "--kill-child", "/lib/systemd/systemd", "--system", "--unit=multi-user.target", "--log-target=console")
	h.Eventually(func() error {
		if output, code := h.Run(u.inside("is-active", "multi-user.target")...); code != 0 {
			return errors.New(output)
		}
		return nil
	})
	return u
}

func (u *units) logged() string {
	content, _ := os.ReadFile(unitsLog)
	return string(content)
}

// inside returns a command line for systemctl, since systemd talks only to processes that it can see.
func (u *units) inside(args ...string) []string {
	return append([]string{"/tools/bin/nsenter", fmt.Sprintf("--pid=/proc/%d/ns/pid_for_children", u.parent.PID()), "/bin/systemctl"}, args...)
}

func (u *units) systemctl(args ...string) string {
	return strings.TrimSpace(u.host.MustRun(u.inside(args...)...))
}

func (u *units) reload() {
	before := strings.Count(u.logged(), "reloaded")
	u.systemctl("reload", "xdpntp")
	u.host.Eventually(func() error {
		if strings.Count(u.logged(), "reloaded") == before {
			return errors.New("it has not reloaded")
		}
		return nil
	})
}

// Each part brings about a symptom in docs/operating.md's table, and does what that says.
func TestTroubleshootingUnderSystemd(t *testing.T) {
	w := lab.New(t).Wire()
	h := w.Server
	other := lab.Connect(h, w.Client, 1, 1)
	packaged, err := os.ReadFile(unitsConfig)
	h.Must(err)
	t.Cleanup(func() { h.Must(os.WriteFile(unitsConfig, packaged, 0)) })
	configure := func(lines ...string) {
		text := strings.Join(lines, "\n")
		if !strings.Contains(text, "interface") {
			text += "\ninterface = \"veth0\""
		}
		h.Must(os.WriteFile(unitsConfig, []byte(text+"\nsocket-wait = \"0s\"\n"), 0))
	}
	u := startSystemd(t, h)
	// systemd mounts a BPF filesystem of its own, and the commands must see the service's pins.
	h.PinDir, h.Mode, h.Container = config.DefaultPinDir, "", u.parent.PID()
	apply := func(lines ...string) {
		configure(lines...)
		u.reload()
	}
	says := func(want string) {
		h.Eventually(func() error {
			if said := strings.Join(strings.Fields(h.MustRun(h.Xdpntp("status")...)), " "); !strings.Contains(said, want) {
				return fmt.Errorf("status does not say %q: %s", want, said)
			}
			return nil
		})
	}
	c := w.Client.NTP(w.Server4, false)
	served := func() { expect.Reply(h, c, expect.Synchronised) }

	h.MustRun(h.Xdpntp("attach", "-i", w.Name, "--source", "local", "--reply-path", "route", "--holdover", "20s")...)
	expect.SilenceExplained(h, c, "by_route")
	says("clock expired")
	expect.SilenceExplained(h, c, "clock_expired")
	configure(`source = "chrony"`)
	u.systemctl("start", "xdpntp")
	expect.NoTime(h, c)

	chronyd := h.Start(h.Tool("sbin/chronyd"), "-d", "-x", "-u", "root", "local stratum 1", "allow", "pidfile /run/late.pid", "bindcmdaddress /")
	chronyd.WaitFor("Could not open NTP socket")
	chronyd.Stop()
	apply("socket = false")
	says("change only at a restart: socket")
	h.Reference("port 0")
	u.systemctl("restart", "xdpntp")
	served()

	apply("socket = false", `deny = "198.18.0.0/24"`)
	expect.SilenceExplained(h, c, "denied")
	expect.Refusal(t, h, h.Xdpntp("access", w.Client4.String()), "deny 198.18.0.0/24")
	expect.Contains(t, h.MustRun(h.Xdpntp("top", "--since", "1h")...), w.Client4.String())
	apply("socket = false", `address = "2001:db8::1"`)
	expect.SilenceExplained(h, c, "not_local")

	elsewhere := w.Client.NTP(other.Server4, false)
	expect.Silence(h, elsewhere)
	apply("socket = false", `interface = ["veth0", "veth1"]`, "rate-limit = 0.01", "rate-burst = 1", "rate-leak = 0", "rate-kod = 1")
	expect.Reply(h, elsewhere, expect.Synchronised)
	if m := elsewhere.Ask(); m.Reply.Kiss() == 0 {
		t.Errorf("%+v", m.Reply)
	}
	says("rate_kissed")
	apply("socket = false", `reply-path = "route"`)
	expect.Serves(t, w.Client, w.Addresses()...)

	keys := "/etc/xdpntp/keys"
	h.Must(os.WriteFile(keys, []byte("1 SHA1 secret\n"), 0o600))
	configure("socket = false", fmt.Sprintf("keys = %q", keys))
	if _, code := h.Run(u.inside("reload", "xdpntp")...); code == 0 {
		t.Error("a file that the user cannot read was reloaded")
	}
	h.Must(os.Chmod(keys, 0o644))
	u.reload()
	says("symmetric keys: 1")

	apply("socket = false", `source = "ntp:198.18.0.2:123"`)
	w.Client.Reference()
	served()
	h.Must(unix.ClockSettime(unix.CLOCK_REALTIME, new(unix.NsecToTimespec(time.Now().Add(time.Second).UnixNano()))))
	h.MustRun(h.Xdpntp("trust")...)
	served()
	u.systemctl("stop", "xdpntp")
	h.Eventually(func() error {
		if expect.ProgramID(h, w.Name) != 0 {
			return errors.New("the program is still attached")
		}
		return nil
	})
}
