package e2e_test

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"xdpntp/internal/protocol/client"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/protocol/nts"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

func TestLeastPrivilege(t *testing.T) {
	const xdpNeeds = 1<<unix.CAP_BPF | 1<<unix.CAP_PERFMON | 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW | 1<<unix.CAP_IPC_LOCK
	w := newWire(t)
	h := w.Server
	check := func(daemon *lab.Process, uid int, capabilities uint64) {
		t.Helper()
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", daemon.PID()))
		for _, path := range threads {
			status, err := os.ReadFile(path)
			h.Must(err)
			expect.Contains(t, string(status), fmt.Sprintf("Uid:\t%d\t%[1]d\t%[1]d", uid), fmt.Sprintf("Gid:\t%d\t", uid), "NoNewPrivs:\t1",
				fmt.Sprintf("CapPrm:\t%016x", capabilities), fmt.Sprintf("CapEff:\t%016x", capabilities))
		}
		if len(threads) == 0 {
			t.Error("the daemon has no threads")
		}
		expect.Serves(t, w.Client, w.Addresses()...)
	}
	// With NTS off, another server's cookie keys must stay its own.
	keys := h.File(nts.KeyFile, "")
	theirs := filepath.Dir(keys)
	defer func() {
		var info unix.Stat_t
		for _, path := range []string{keys, theirs} {
			if err := unix.Stat(path, &info); err != nil || info.Uid != 0 {
				t.Errorf("%s is user %d's: %v", path, info.Uid, err)
			}
		}
	}()
	expect.Refusal(t, h, h.Xdpntp("serve", "-i", w.Name, "--user", "no-such-user"), "no-such-user", "useradd")
	for _, c := range []struct {
		args         string
		uid          int
		capabilities uint64
	}{{"--xdp-mode auto", 0, xdpNeeds | 1<<unix.CAP_DAC_OVERRIDE}, {"--xdp-mode off --user nobody", 65534, 0}} {
		daemon := w.Serve(append(strings.Fields(c.args), "--state-dir", theirs)...)
		check(daemon, c.uid, c.capabilities)
		daemon.Stop()
	}

	// What is left is enough to reload, and to serve an interface that is made anew.
	daemon := w.Serve("--user", "nobody", "--socket=false", "--state-dir", theirs)
	check(daemon, 65534, xdpNeeds)
	daemon.Signal(syscall.SIGHUP)
	daemon.WaitFor("msg=reloaded")
	h.Must(h.Netlink.LinkDel(h.Link(w.Name)))
	w = lab.Connect(h, w.Client, 0, 1)
	expect.Reply(w.Client, w.Client.NTP(w.Server6, false), expect.Synchronised)
	check(daemon, 65534, xdpNeeds)
	daemon.Stop()
	if left, _ := filepath.Glob(h.PinDir + "/*"); len(left) > 0 || expect.ProgramID(h, w.Name) != 0 {
		t.Errorf("left: %v", left)
	}
}

func TestAUserCanAttachAgainAndTurnNTSOn(t *testing.T) {
	w := newWire(t)
	h, dir := w.Server, w.Server.Dir()
	cert, key := w.Certificate()
	file, state := h.File("x.toml", ""), filepath.Join(dir, "state")
	h.Must(os.Mkdir(state, 0o700))
	for _, path := range []string{cert, file, dir, filepath.Dir(key)} {
		for ; len(path) > len(os.TempDir()); path = filepath.Dir(path) {
			h.Must(os.Chmod(path, 0o755))
		}
	}
	daemon := w.Serve("--user", "nobody", "--config", file, "--state-dir", state)
	detach(w)
	daemon.WaitFor("reload to attach it again")

	settings := fmt.Sprintf("nts-cert = %q\nnts-key = %q", cert, key)
	h.Must(errors.Join(os.WriteFile(file, []byte(settings), 0), os.Chmod(key, 0o600)))
	h.MustRun(lab.Binary(), "validate", file)
	expect.Refusal(t, h, []string{lab.Binary(), "validate", "--as", "nobody", file}, key, "permission denied")
	h.Must(os.Chmod(key, 0o644))
	reload(daemon, file, settings, "msg=reloaded")
	w.Client.NTPWith(netip.AddrPortFrom(w.Server4, ntp.Port), client.Options{Version: 4, NTS: w.Session(cert, 4)}).Ask()
	if expect.ProgramID(h, w.Name) == 0 {
		t.Error("the program is not attached")
	}
}
