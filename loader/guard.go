package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/vishvananda/netlink"

	"xdpntp/internal/host/nic"
	"xdpntp/maps"
)

// On some drivers a native detach harms the NIC's PTP clock, and the kernel
// detaches the program of a process that dies. So there the link has a second
// pin, and whoever would detach it first looks whether the clock is in use.
const guardPin = "guard"

func (f *directory) needsGuard() bool {
	iface, err := netlink.LinkByIndex(int(f.identity.Ifindex))
	return err == nil && f.mode() == Native && nic.QuirksOf(iface.Attrs().Name).ClockHarm != ""
}

func (f *directory) guarded() bool { return f.has(guardPin) }

// guard gives the link that second pin, if it needs one and lacks it.
func (f *directory) guard(l hook) error {
	if f.guarded() || !f.needsGuard() {
		return nil
	}
	return l.pin(filepath.Join(f.path, guardPin))
}

// clockAtRisk says how detaching would harm a PTP clock that is in use, or "".
func (f *directory) clockAtRisk() string {
	iface, err := netlink.LinkByIndex(int(f.identity.Ifindex))
	if err != nil || f.mode() != Native {
		return ""
	}
	return nic.ClockAtRisk(iface)
}

// makeIdle has the program pass everything, in place of detaching it.
func (f *directory) makeIdle() error {
	l, err := f.openHook()
	if err != nil {
		return err
	}
	defer l.Close()
	set, err := maps.Open(f.path)
	if err != nil {
		return err
	}
	defer set.Close()
	err = f.guard(l)
	if err != nil {
		return err
	}
	err = set.MakeIdle()
	if err != nil {
		return err
	}
	err = os.Remove(filepath.Join(f.path, f.hookPin()))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func idleNotice(risk string) string {
	return fmt.Sprintf("the program stays attached and passes every packet: %s; "+
		"run `xdpntp detach` once the clock is free, or `xdpntp detach --force`", risk)
}
