package e2e_test

import (
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

func expectHealth(h *lab.Host, wantCode int, want string) {
	h.Eventually(func() error {
		code, body := h.Get("/healthz")
		_, exit := h.Run(h.Xdpntp("status", "--check")...)
		if code != wantCode || !strings.Contains(body, want) || (exit == 0) != (code == http.StatusOK) {
			return fmt.Errorf("/healthz gives %d %q, and status exits with %d", code, body, exit)
		}
		return nil
	})
}

func TestARefusedReloadAndAMistypedInterfaceShow(t *testing.T) {
	w := newWire(t)
	h := w.Server
	const good = "deny = [\"192.0.2.0/24\"]\nrate-limit = 4\nmax-replies = 1000000\n"
	config := h.File("x.toml", good)
	daemon := w.Serve("--config", config, "-i", "eht1")
	reload := func(settings string, count int) (status, metrics string) {
		h.Must(os.WriteFile(config, []byte(settings), 0o600))
		daemon.Signal(syscall.SIGHUP)
		daemon.WaitForCount("reloaded", count)
		_, metrics = h.Get("/metrics")
		return h.MustRun(h.Xdpntp("status")...), metrics
	}
	status, metrics := reload("rate-limt = 1", 1)
	for line := range strings.Lines(status) {
		if utf8.RuneCountInString(line) > 81 {
			t.Errorf("too wide: %s", line)
		}
	}
	expect.Contains(t, strings.Join(strings.Fields(status), " "), "xdpntp 0.", ", up ", "the last reload was refused", "rate-limt", "eht1 is not served",
		"everyone except 192.0.2.0/24", "4 requests a second for each /32 or /64, burst 16, leak 0.25", "1000000 a second in all")
	expect.Contains(t, metrics, "xdpntp_reload_successful 0", `xdpntp_interface_served{interface="eht1"} 0`, `xdpntp_interface_served{interface="veth0"} 1`, "xdpntp_build_info{")
	expectHealth(h, http.StatusOK, "eht1 is not served")
	status, metrics = reload(good+"pairs = 9", 2)
	expect.Contains(t, status+metrics, "xdpntp_reload_successful 1", "only at a restart: pairs")
}

func TestHealthFollowsTheLinkAndOutlastsSilentConnections(t *testing.T) {
	w := newWire(t)
	h := w.Server
	w.Serve()
	for range 300 {
		h.Dial("tcp", "127.0.0.1:9769")
	}
	// The first of them was closed to make room, and not at its timeout: the last is still open.
	last := h.Dial("tcp", "127.0.0.1:9769")
	expectHealth(h, http.StatusOK, "ok")
	_, err := last.Write([]byte("GET /healthz HTTP/1.0\r\n\r\n"))
	h.Must(err)
	_, err = last.Read(make([]byte, 1))
	h.Must(err)

	w.Client.IP("link set " + w.Name + " down")
	expectHealth(h, http.StatusServiceUnavailable, "link is down")
	w.Client.IP("link set " + w.Name + " up")
	expectHealth(h, http.StatusOK, "ok")
	h.IP("link del " + w.Name)
	expectHealth(h, http.StatusServiceUnavailable, "no interface")
}

func TestAccessAndRate(t *testing.T) {
	rules := []string{"--allow", "198.18/15", "--deny", "198.18.9", "--allow", "198.18.9.9"}
	for _, named := range []bool{true, false} {
		t.Run(fmt.Sprint("daemon=", named), func(t *testing.T) {
			w := newWire(t)
			h := w.Server
			if named {
				w.Serve(rules...)
			} else {
				w.Attach(rules...)
			}
			for client, want := range map[string][2]string{
				"198.18.9.9": {"is served", "allow 198.18.9.9/32"}, "::ffff:198.18.9.1": {"is not served", "deny 198.18.9.0/24"},
				"198.19.0.1": {"is served", "allow 198.18.0.0/15"}, "2001:db8::1": {"is not served", "no allow rule matches"},
			} {
				output, code := h.Run(h.Xdpntp("access", client)...)
				if !strings.Contains(output, want[0]) || strings.Contains(output, want[1]) != named || (code == 0) != (want[0] == "is served") {
					t.Errorf("%s: exit code %d: %s", client, code, output)
				}
			}
			keepAsking(t, w, w.Server4)
			h.Eventually(func() error {
				if report := h.Status(); report.Rate == 0 || report.Policy.AllowRules != 2 {
					return fmt.Errorf("the rate is %g, with %+v", report.Rate, report.Policy)
				}
				return nil
			})
		})
	}
}

func keepAsking(t *testing.T, w *lab.Wire, server netip.Addr) {
	conn := w.Client.Dial("udp", netip.AddrPortFrom(server, 123).String())
	go func() {
		for range 20_000 {
			_, err := conn.Write(plainRequest)
			if err != nil || t.Context().Err() != nil {
				return
			}
			time.Sleep(5 * time.Millisecond)
		}
	}()
}

func TestTopFitsItsWindowAndQuits(t *testing.T) {
	w := newWire(t)
	w.Attach("--rate-prefix4", "24")
	keepAsking(t, w, w.Server4)
	keepAsking(t, w, w.Server6)
	expect.Contains(t, w.Server.MustRun(w.Server.Xdpntp("top", "--interval", "500ms")...), "198.18.0.0/24", "2001:db8::/64")

	const inTerminal = `
import fcntl, os, pty, struct, sys, termios
child, terminal = pty.fork()
if child == 0:
    fcntl.ioctl(0, termios.TIOCSWINSZ, struct.pack("4H", 5, 30, 0, 0))
    os.execv(sys.argv[1], sys.argv[1:])
shown = b""
while shown.count(b"[2J") < 2:
    shown += os.read(terminal, 4096)
os.write(terminal, b"q")
print(shown.split(b"[2J")[1].split(b"\x1b")[0].decode(), "exit", os.waitpid(child, 0)[1], "echo", bool(termios.tcgetattr(terminal)[3] & termios.ECHO))`
	output := w.Server.MustRun(append([]string{"python3", "-c", inTerminal}, w.Server.Xdpntp("top", "--interval", "300ms")...)...)
	if !regexp.MustCompile(`^([^\r]{0,30}\r\n){4} exit 0 echo True\n$`).MatchString(output) {
		t.Errorf("in 5 rows of 30 columns: %q", output)
	}
}

func TestAnInterfacesNameStaysText(t *testing.T) {
	w := newWire(t)
	const name = "a\x1b[2Jb"
	w.Server.MustRun("ip", "link", "add", name, "up", "type", "veth", "peer", "name", "other")
	daemon := w.Serve("-i", name, "-i", "gone\x1b")
	_, metrics := w.Server.Get("/metrics")
	_, health := w.Server.Get("/healthz")
	all := metrics + health + daemon.Output() + w.Server.MustRun(w.Server.Xdpntp("status")...)
	if strings.Contains(all, "\x1b") || !strings.Contains(metrics, `interface="a\\x1b[2Jb"`) {
		t.Errorf("an escape is raw, or the name is lost: %q", all)
	}
}

func TestAUserIsNotGivenASharedFilesystem(t *testing.T) {
	w := newWire(t)
	h := w.Server
	root := h.Dir()
	h.Must(unix.Mount("bpf", root, "bpf", 0, ""))
	h.Cleanup(func() { h.Must(unix.Unmount(root, unix.MNT_DETACH)) })
	shared := filepath.Join(root, "shared")
	h.Must(os.MkdirAll(filepath.Join(shared, "cilium"), 0o755))
	for _, pinDir := range []string{root, shared} {
		daemon := w.Serve("--pin-dir", pinDir, "--user", "nobody")
		expect.Serves(t, w.Client, w.Server4)
		expect.Refusal(t, h, h.Xdpntp("detach", "--all"), "still attached to veth0", "--pin-dir")
		daemon.Stop()
		var info unix.Stat_t
		h.Must(unix.Stat(pinDir, &info))
		if info.Uid != 0 || !strings.Contains(daemon.Output(), "a directory of its own") {
			t.Errorf("%s belongs to user %d", pinDir, info.Uid)
		}
	}
}

func TestPairsCountOnceInTheResidentSize(t *testing.T) {
	w := newWire(t)
	w.Server.Reference() // which adds the filter's view
	daemon := w.Serve("--pairs", fmt.Sprint(128<<20/8))
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", daemon.PID()))
	w.Server.Must(err)
	kibibytes, _ := strconv.Atoi(string(regexp.MustCompile(`VmRSS:\s*(\d+)`).FindSubmatch(status)[1]))
	if kibibytes>>10 > 128+100 {
		t.Errorf("128 MiB of pairs make a resident size of %d MiB", kibibytes>>10)
	}
}
