package loader

import (
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"xdpntp/maps"
)

// ProbeKernel loads the program without attaching it, and says why it cannot.
func ProbeKernel() error {
	err := ProbePrivileges()
	if err != nil {
		return err
	}
	set, err := maps.New(maps.Sizes{}, nil)
	if err != nil {
		return loadError(err)
	}
	defer set.Close()
	program, err := set.LoadProgram(0)
	if err != nil {
		return loadError(err)
	}
	return program.Close()
}

// ProbePinDir says why nothing can be pinned in a directory.
func ProbePinDir(pinDir string) error { return checkBPFFS(pinDir) }

// ProbeInterface reports whether the program is on an interface with its pins
// in pinDir, or else says what other program stands in the way of every mode.
func ProbeInterface(ifindex int, pinDir string) (attached bool, err error) {
	if mode, _ := ProbeMode(ifindex, pinDir); mode != "" {
		return true, nil
	}
	iface, err := netlink.LinkByIndex(ifindex)
	if err != nil {
		return false, err
	}
	_, err = awaitVacancy(iface)
	return false, err
}

// ProbeMode returns the Mode and ModeReason of the program on an interface, or "" if it has none with its pins under a path.
func ProbeMode(ifindex int, path string) (mode Mode, reason string) {
	directories, _ := readDirectories(path) // ProbePinDir speaks for that
	f := (&pinDir{directories: directories}).find(ifindex)
	if f == nil || !f.live() {
		return "", ""
	}
	return f.mode(), f.describe().ModeReason
}

// ProbePrivileges says why this process may not load and attach the program.
func ProbePrivileges() error {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var data [2]unix.CapUserData
	err := unix.Capget(&header, &data[0])
	if err != nil {
		return fmt.Errorf("reading this process's capabilities: %w", err)
	}
	has := func(c int) bool { return data[c/32].Effective&(1<<(c%32)) != 0 }
	if has(unix.CAP_NET_ADMIN) && (has(unix.CAP_SYS_ADMIN) || has(unix.CAP_BPF) && has(unix.CAP_PERFMON)) {
		return nil
	}
	return errNoPrivilege
}

var errNoPrivilege = fmt.Errorf("%w: permission denied; run as root, or grant CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN, CAP_NET_RAW and CAP_IPC_LOCK", ErrUnavailable)
