package loader

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
	"xdpntp/internal/host/nic"
)

// attach starts the program in the mode asked for, or for Auto in the best that
// works and does no harm.
func (a *Attachment) attach(iface netlink.Link, p programs, mode Mode) error {
	reason, warning := weighNative(mode, nic.ClockAtRisk(iface), func() string { return nic.NativeObstacle(iface) })
	if warning != "" {
		a.warn(warning)
	}
	if mode != Generic && reason == "" {
		err := a.attachIn(Native, link.XDPDriverMode, p)
		if err == nil {
			return nil
		}
		reason = nativeRefusal(iface, err)
		if mode == Native {
			return fmt.Errorf("native XDP refused: %s, or use --xdp-mode generic", reason)
		}
	}
	err := a.attachIn(Generic, link.XDPGenericMode, p)
	if err != nil {
		return fmt.Errorf("attaching in generic mode: %w", err)
	}
	a.ModeReason = reason
	return nil
}

// weighNative says why native mode is not to be tried, or what to warn of if it is.
func weighNative(mode Mode, clockRisk string, obstacle func() string) (whyNot, warning string) {
	switch {
	case mode == Auto && clockRisk != "":
		return clockRisk + "; " + nic.NativeRemedy, ""
	case mode == Auto:
		return obstacle(), ""
	case mode == Native && clockRisk != "":
		return "", "native mode was asked for, although " + clockRisk
	}
	return "", ""
}

func (a *Attachment) attachIn(mode Mode, flags link.XDPAttachFlags, p programs) (err error) {
	a.Mode = mode
	a.HardwareRX, err = p.install(mode, func(program *ebpf.Program) (err error) {
		a.link, err = link.AttachXDP(link.XDPOptions{Program: program, Interface: a.Ifindex, Flags: flags})
		return err
	})
	if err == nil {
		a.Maps.NoteProgram(programID(a.link), a.HardwareRX)
	}
	return err
}

func nativeRefusal(iface netlink.Link, err error) string {
	const ethernetMTU = 1500
	errno, _ := errors.AsType[unix.Errno](err)
	driver := nic.Driver(iface.Attrs().Name)
	switch mtu := iface.Attrs().MTU; {
	case errno == unix.EEXIST:
		return "its bond, or a member of it, has an XDP program; detach that"
	case mtu > ethernetMTU && (errno == unix.ERANGE || errno == unix.EINVAL):
		return fmt.Sprintf("MTU %d exceeds the limit of the %s driver; lower it", mtu, driver)
	case errno == unix.EOPNOTSUPP:
		return fmt.Sprintf("the %s driver lacks it, or refuses it as configured; see `xdpntp check`", driver)
	}
	return fmt.Sprintf("the %s driver says %q; see `xdpntp check`", driver, errno.Error())
}

// occupant names the XDP program on an interface; the name is empty without
// CAP_SYS_ADMIN.
func occupant(iface netlink.Link) (id uint32, name string) {
	xdp := iface.Attrs().Xdp
	if xdp == nil || !xdp.Attached {
		return 0, ""
	}
	if program, err := ebpf.NewProgramFromID(ebpf.ProgramID(xdp.ProgId)); err == nil {
		defer program.Close()
		if info, err := program.Info(); err == nil {
			name = info.Name
		}
	}
	return xdp.ProgId, name
}

// checkVacant fails if an interface that has no pins here has an XDP program.
func checkVacant(iface netlink.Link) error {
	id, name := occupant(iface)
	// The kernel takes a moment to remove the program of a process that has exited.
	for attempt := 0; id != 0 && (name == "" || strings.HasPrefix(name, bpf.Program)) && attempt < 20; attempt++ {
		time.Sleep(10 * time.Millisecond)
		if again, err := netlink.LinkByIndex(iface.Attrs().Index); err == nil {
			iface = again
			id, name = occupant(iface)
		}
	}
	if err := checkNotOurs(iface); err != nil || id == 0 {
		return err
	}
	if name == "" {
		return fmt.Errorf("it has an XDP program (id %d) that was left alone, perhaps another xdpntp's; see `bpftool prog show id %[1]d`", id)
	}
	return fmt.Errorf("it has someone else's XDP program, %q (id %d), which was left alone; remove that, or use --xdp-mode off", name, id)
}

// checkNotOurs fails if an interface that has no pins here has our program.
func checkNotOurs(iface netlink.Link) error {
	if id, name := occupant(iface); strings.HasPrefix(name, bpf.Program) {
		return fmt.Errorf("another xdpntp is attached to it (program id %d), with its pins elsewhere; give its --pin-dir, or stop it", id)
	}
	return nil
}
