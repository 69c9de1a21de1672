package main

import (
	"fmt"
	"path/filepath"
)

// machine is a kernel to boot, and what to run on it.
type machine struct {
	// name is also the kernel's directory under workDir.
	name string
	arch *architecture
	// only and skip choose among the guest's tests.
	only, skip string
}

// ofTimeDaemons are the tests that depend little on the kernel. They run on one, so that two guests take about as long as each other.
const ofTimeDaemons = "^TestLeapSecondByChronyd|Step|Chronyds|Holdover|Witness|Suspicion|NTPsec"

// The tests on igb make the most of each kernel. The rest run on Debian 12's two.
var machines = []machine{
	{name: "6.12", arch: amd64, only: ".", skip: "^TestNewest|" + ofTimeDaemons},
	{name: "6.1", arch: amd64, only: ".", skip: "^TestNewest|^TestIGB|^TestSimulated"},
	{name: "newest", arch: amd64, only: "^TestNewest|^TestIGB|^TestTheFilter|^TestTCMode", skip: "^TestSimulated"},
	{name: "arm64", arch: arm64, only: "^TestIGBMainJob"},
}

type architecture struct {
	name, qemu string
	// triplet names its directory of libraries.
	triplet string
	// tools has its unpacked time daemons, and libraries what those need.
	tools, libraries string
	board            []string
	console          string
}

var (
	amd64 = &architecture{
		name: "amd64", qemu: "qemu-system-x86_64", triplet: "x86_64-linux-gnu", tools: ".tools", libraries: "/",
		board: []string{"-M", "q35", "-cpu", "Nehalem"}, console: "console=ttyS0 tsc=reliable",
	}
	arm64 = &architecture{
		name: "arm64", qemu: "qemu-system-aarch64", triplet: "aarch64-linux-gnu", tools: workDir + "/arm64-tools", libraries: workDir + "/arm64-tools",
		board: []string{"-M", "virt", "-cpu", "cortex-a72"}, console: "console=ttyAMA0",
	}
)

// qemuCommand runs QEMU from another Debian suite, by that suite's own loader and libraries.
func (a *architecture) qemuCommand() []string {
	usr := filepath.Join(workDir, "qemu/usr")
	libraries := filepath.Join(usr, "lib/x86_64-linux-gnu")
	return append([]string{
		filepath.Join(libraries, "ld-linux-x86-64.so.2"), "--library-path", libraries, filepath.Join(usr, "bin", a.qemu),
		"-L", filepath.Join(usr, "share/qemu"), "-L", filepath.Join(usr, "share/seabios"),
		"-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio", "-accel", "tcg", "-m", "1024",
	}, a.board...)
}

// cards gives the guest pairs of them, which it knows by their MACs. None reaches the machine's
// network: each pair is on a hub inside QEMU, but for the last, which is on joinedTaps. igb's client is a
// virtio card, since QEMU delays igb's interrupts, and so its receive timestamps, by milliseconds.
func cards() (args []string) {
	const virtio, firstTap = "virtio-net-pci", 3
	pairs := [][2]string{
		{virtio, virtio}, {"e1000e", "e1000e"}, {"igb", virtio}, {"vmxnet3", virtio},
		{virtio + ",mrg_rxbuf=off,host_mtu=9000", virtio}, {virtio + ",ctrl_guest_offloads=off", virtio},
	}
	for hub, pair := range pairs {
		for end, model := range pair {
			id, slot := fmt.Sprintf("net%d%d", hub, end), 1+2*hub+end
			backend := fmt.Sprintf("hubport,id=%s,hubid=%d", id, hub)
			if hub == len(pairs)-1 {
				backend = fmt.Sprintf("tap,id=%s,fd=%d", id, firstTap+end)
			}
			args = append(args,
				"-netdev", backend,
				"-device", fmt.Sprintf("pcie-root-port,id=port%d,chassis=%[1]d,io-reserve=0", slot),
				"-device", fmt.Sprintf("%s,romfile=,netdev=%s,bus=port%d,mac=52:54:00:00:%02x:%02x", model, id, slot, hub, end))
		}
	}
	return args
}

// find returns the one file or directory of the kernel that matches any of some patterns.
func (m *machine) find(patterns ...string) (string, error) {
	for _, pattern := range patterns {
		paths, _ := filepath.Glob(filepath.Join(workDir, m.name, pattern)) // the patterns are good
		if len(paths) == 1 {
			return paths[0], nil
		}
	}
	return "", fmt.Errorf("%s is not unpacked; run `make test-vm`", patterns[0])
}
