package loader

import (
	"slices"

	"github.com/vishvananda/netlink"

	"xdpntp/maps"
)

// ProbePrivileges says why this process may not load and attach the program.
func ProbePrivileges() error { return checkPrivileges() }

// ProbeKernel loads the program without attaching it, and says why it cannot.
func ProbeKernel() error {
	if err := checkPrivileges(); err != nil {
		return err
	}
	raw, err := newMaps(maps.Sizes{}, nil)
	if err != nil {
		return err
	}
	set, err := openMaps(raw)
	if err != nil {
		return err
	}
	defer set.Close()
	loaded, err := loadPrograms(set, new(maps.Policy).Compile(), 0)
	loaded.close()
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
