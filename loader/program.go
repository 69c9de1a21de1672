package loader

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"xdpntp/maps"
)

// programs is the program in the forms that one interface may need.
type programs struct {
	// bound reads the NIC's timestamps, and runs only in native mode. It may be nil.
	plain, bound *ebpf.Program
}

// loadPrograms loads the program for an interface's maps. An ifindex other than
// 0 asks for one that is bound to that device as well.
func loadPrograms(set *maps.Set, ifindex int) (p programs, err error) {
	p.plain, err = set.LoadProgram(0)
	if err != nil {
		return p, loadError(err)
	}
	if ifindex != 0 {
		p.bound, _ = set.LoadProgram(ifindex) // where the kernel will not bind a program, the plain one serves
	}
	return p, nil
}

// install calls put with the best form of the program that the driver takes, and
// reports whether that is the bound one. On Linux 6.3 to 6.6, jumbo frames rule that out.
func (p programs) install(mode Mode, put func(*ebpf.Program) error) (bound bool, err error) {
	if mode == Native && p.bound != nil {
		err = put(p.bound)
		if err == nil {
			return true, nil
		}
	}
	return false, put(p.plain)
}

func (p programs) close() {
	p.plain.Close()
	p.bound.Close()
}

func loadError(err error) error {
	_, refused := errors.AsType[*ebpf.VerifierError](err)
	switch {
	case errors.Is(err, unix.EPERM):
		return errNoPrivilege
	case refused, errors.Is(err, unix.ENOSYS), errors.Is(err, unix.EINVAL), errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Errorf("%w: it takes Linux 6.1 or later with BPF and AF_XDP (%w)", ErrUnavailable, err)
	}
	return fmt.Errorf("loading the program: %w", err)
}
