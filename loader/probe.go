package loader

import (
	"slices"

	"github.com/vishvananda/netlink"
)

// ProbeKernel loads the program without attaching it, and says why it cannot.
func ProbeKernel() error {
	if err := checkPrivileges(); err != nil {
		return err
	}
	raw, err := newMaps(1, nil)
	if err != nil {
		return err
	}
	defer closeMaps(raw)
	program, err := loadProgram(raw, 0)
	if err == nil {
		program.Close()
	}
	return err
}

// ProbePinDir says why nothing can be pinned in a directory.
func ProbePinDir(pinDir string) error { return checkBPFFS(pinDir) }

// ProbeInterface reports whether the program is on an interface with its pins
// in pinDir, or else says what other program stands in the way.
func ProbeInterface(ifindex int, pinDir string) (attached bool, err error) {
	folders, _ := readFolders(pinDir) // ProbePinDir speaks for that
	if slices.ContainsFunc(folders, func(f *folder) bool { return f.here() && int(f.identity.Ifindex) == ifindex && f.live() }) {
		return true, nil
	}
	iface, err := netlink.LinkByIndex(ifindex)
	if err != nil {
		return false, err
	}
	return false, checkVacant(iface)
}
