package e2e_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"

	"xdpntp/test/lab"
)

func detach(w *lab.Wire) string { return w.Server.MustRun(w.Server.Xdpntp("detach", "-i", w.Name)...) }

func TestAttachAnswersWithNoProcessAndDetachLeavesNothing(t *testing.T) {
	w := newWire(t)
	checkContains(t, w.Attach(), "veth0: attached in native mode", "synchronised to local")
	checkContains(t, w.Attach(), "already attached")
	for _, address := range w.Addresses() {
		checkOffset(t, w.Client.NTP(address, false).Ask(), 0, 0)
		c := w.Client.NTP(address, true)
		checkOffset(t, c.Best(3), 0, 0)
	}
	report := w.Server.Status()
	if i := report.Interfaces[0]; !report.Healthy || i.Daemon || !i.Persistent || i.XDP.Responses.Basic.IPv4 != 4 || i.XDP.Responses.Basic.IPv6 != 4 {
		t.Errorf("status: %+v", report)
	}
	checkContains(t, w.Server.MustRun(w.Server.Xdpntp("status")...), "veth0: native XDP", "8 basic", "software", "stratum 10")

	id := programID(w.Server, w.Name)
	checkContains(t, detach(w), "veth0: detached")
	checkContains(t, detach(w), "was not attached")
	checkNothingLeft(t, w.Server, w.Name)
	untilSilent(w.Client, w.Client.NTP(w.Server4, false))
	checkContains(t, w.Server.MustRun(w.Server.Xdpntp("status")...), "not attached")
	w.Server.Eventually(func() error {
		program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
		if err != nil {
			return nil
		}
		program.Close()
		return fmt.Errorf("program %d is still loaded", id)
	})
}

func TestPastTheHoldoverTheHostAnswers(t *testing.T) {
	w := newWire(t)
	w.Server.Reference()
	w.Attach("--holdover", "3s")
	c := w.Client.NTP(w.Server4, false)
	if stratum := c.Ask().Reply.Stratum; stratum != 10 {
		t.Errorf("stratum %d is not ours", stratum)
	}
	w.Client.Eventually(func() error {
		if stratum := c.Ask().Reply.Stratum; stratum != 1 {
			return fmt.Errorf("stratum %d is not the host's", stratum)
		}
		return nil
	})
	if report := w.Server.Status(); report.Healthy || report.Clock.State != "expired" || report.Interfaces[0].XDP.Passed["clock_expired"] == 0 {
		t.Errorf("status: %+v", report)
	}
}

func TestServeDetachesOnlyItsOwn(t *testing.T) {
	w := newWire(t)
	if code := w.Serve().Stop(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	checkNothingLeft(t, w.Server, w.Name)

	w.Serve().Kill()
	if report := w.Server.Status(); len(report.Interfaces) != 0 {
		t.Errorf("a killed daemon's program shows: %+v", report)
	}
	daemon := w.Serve()
	checkServes(t, w.Client, w.Server4)
	checkRefused(t, w.Server, w.Server.Xdpntp("serve", "-i", w.Name, "--metrics", "off"), "another xdpntp daemon")

	// Attaching under a running daemon makes its program stay.
	checkContains(t, w.Attach(), "stays when it exits")
	daemon.Stop()
	daemon = w.Serve()
	checkContains(t, daemon.Output(), "adopted=true")
	daemon.Stop()
	checkOffset(t, w.Client.NTP(w.Server4, false).Ask(), 0, 0)
	detach(w)
	checkNothingLeft(t, w.Server, w.Name)
}

func TestDetachFromUnderADaemon(t *testing.T) {
	w := newWire(t)
	daemon := w.Serve("--socket=false")
	detach(w)
	checkNothingLeft(t, w.Server, w.Name)
	if code, body := w.Server.Get("/healthz"); code != 503 {
		t.Errorf("/healthz gives %d %q with nothing to serve from", code, body)
	}
	// What is attached now is not the daemon's to remove.
	w.Attach()
	daemon.Stop()
	checkOffset(t, w.Client.NTP(w.Server4, false).Ask(), 0, 0)
}

func attachForeignProgram(w *lab.Wire) uint32 {
	const xdpPass = 2
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "their_firewall", Type: ebpf.XDP, License: "MIT", Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()},
	})
	w.Server.Must(err)
	defer program.Close()
	link := w.Server.Link(w.Name)
	w.Server.Do(func() error { return netlink.LinkSetXdpFd(link, program.FD()) })
	return programID(w.Server, w.Name)
}

func TestSeveralInterfacesAllOrNothing(t *testing.T) {
	a := newWire(t)
	h := a.Server
	b, taken := lab.Connect(h, h.Host(), 1, 1), lab.Connect(h, h.Host(), 2, 1)
	theirs := attachForeignProgram(taken)
	h.Must(h.Netlink.LinkAdd(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br.0"}}))

	for _, command := range []string{"attach", "serve"} {
		with := func(name string, more ...string) []string {
			return h.Xdpntp(command, slices.Concat([]string{"--source", "local", "-i", a.Name, "-i", name}, more)...)
		}
		checkRefused(t, h, with(taken.Name), "veth2", `"their_firewall"`, "left alone")
		checkRefused(t, h, with("eth9"), `"eth9"`, "no such interface", `"veth1"`)
		checkRefused(t, h, with("lo"), "lo: not an Ethernet interface")
		// This one fails only after the first is attached.
		output, code := h.Run(with("br.0", "--xdp-mode", "native")...)
		if checkContains(t, output, "br.0: native XDP refused", "--xdp-mode generic"); code != 1 {
			t.Errorf("exit code %d", code)
		}
		checkNothingLeft(t, h, a.Name, "br.0")
	}
	checkContains(t, detach(taken), "was not attached")
	if programID(h, taken.Name) != theirs {
		t.Error("the other program was not left alone")
	}

	checkContains(t, a.Attach("-i", b.Name, "-i", "br.0"), "br.0: attached in generic mode (the bridge driver")
	daemon := a.Serve("-i", b.Name)
	checkServes(t, a.Client, a.Addresses()...)
	checkServes(t, b.Client, b.Addresses()...)
	daemon.Stop()
	checkRefused(t, h, h.Xdpntp("detach", "-i", a.Name, "-i", "eth9"), "no such interface")
	checkRefused(t, h, h.Xdpntp("attach", "-i", a.Name, "--xdp-mode", "generic"), "already attached in native mode")
	if got := len(h.Status().Interfaces); got != 3 {
		t.Errorf("%d interfaces are attached after refusals", got)
	}
	// The pins of an interface that is gone can be removed by its name.
	h.Must(h.Netlink.LinkDel(h.Link("br.0")))
	h.MustRun(h.Xdpntp("detach", "-i", a.Name, "-i", b.Name, "-i", "br.0")...)
	checkNothingLeft(t, h, a.Name, b.Name)
}

func TestOthersPinsAreLeftAlone(t *testing.T) {
	w := newWire(t)
	theirs := filepath.Join(w.Server.PinDir, "their@folder")
	w.Server.Must(os.MkdirAll(theirs, 0o700))
	w.Attach()
	elsewhere := []string{lab.Binary(), "detach", "-i", w.Name, "--pin-dir", w.Server.PinDir + "2"}
	checkRefused(t, w.Server, elsewhere, "another xdpntp", "--pin-dir")
	detach(w)
	if _, err := os.Stat(theirs); err != nil {
		t.Error(err)
	}
}

func TestVethWithoutGROFallsBackToGeneric(t *testing.T) {
	w := newWire(t)
	w.Client.SetFeature(w.Name, "rx-gro", false)
	checkContains(t, w.Serve().Output(), "fell back to generic", "gro on")
	checkServes(t, w.Client, w.Addresses()...)
	if i := w.Server.Status().Interfaces[0]; i.Mode != "generic" || !strings.Contains(i.ModeReason, "GRO") {
		t.Errorf("status: %+v", i)
	}
}

func unprivileged(argv []string) []string {
	return append([]string{"setpriv", "--bounding-set=-all", "--inh-caps=-all"}, argv...)
}

func TestMistakesGetOneLine(t *testing.T) {
	w := newWire(t)
	h := w.Server
	attach := func(args ...string) []string {
		return h.Xdpntp("attach", append([]string{"-i", w.Name}, args...)...)
	}
	checkRefused(t, h, unprivileged(attach()), "run as root", "CAP_BPF")
	checkRefused(t, h, unprivileged(h.Xdpntp("serve", "-i", w.Name, "--xdp-mode", "native")), "run as root")
	checkRefused(t, h, unprivileged(h.Xdpntp("serve", "-i", w.Name)), "nothing to serve from", "CAP_NET_BIND_SERVICE")
	checkRefused(t, h, attach("--pin-dir", h.Dir()), "not on a BPF filesystem", "mount -t bpf")
	checkRefused(t, h, attach("--pin-dir", h.PinDir+".d"), "no dot")
	checkRefused(t, h, attach("--source", "gps"), "--source", `"gps"`)
	checkRefused(t, h, attach("--xdp-mode", "fast"), "--xdp-mode", `"fast"`)
	checkRefused(t, h, attach("--xdp-mode", "off"), "nothing to attach")
	checkRefused(t, h, attach("--holdover", "0s"), "--holdover")
	checkRefused(t, h, attach("--port", "70000"), "--port")
	checkRefused(t, h, attach("-i", "\x1b[2J"), `"\x1b[2J"`)
	checkRefused(t, h, h.Xdpntp("serve"), "-i eth0")
	checkRefused(t, h, h.Xdpntp("serve", "-i", w.Name, "--metrics", "9769"), "HOST:PORT")
	checkRefused(t, h, []string{lab.Binary(), "atach"}, `did you mean "attach"`)
	checkNothingLeft(t, h, w.Name)
}
