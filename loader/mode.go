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
	"xdpntp/internal/nic"
)

// attachProgram attaches in the mode asked for, or for Auto in the best that works.
func attachProgram(iface netlink.Link, p programs, mode Mode) (l link.Link, used Mode, reason string, err error) {
	attach := func(mode Mode, flags link.XDPAttachFlags) (link.Link, error) {
		return link.AttachXDP(link.XDPOptions{Program: p.forMode(mode), Interface: iface.Attrs().Index, Flags: flags})
	}
	if mode == Auto {
		reason = nic.NativeObstacle(iface)
	}
	if mode != Generic && reason == "" {
		if l, err = attach(Native, link.XDPDriverMode); err == nil {
			return l, Native, "", nil
		}
		if reason = nativeRefusal(iface, err); mode == Native {
			return nil, "", "", fmt.Errorf("native XDP refused: %s, or use --xdp-mode generic", reason)
		}
	}
	if l, err = attach(Generic, link.XDPGenericMode); err != nil {
		return nil, "", "", fmt.Errorf("attaching in generic mode: %w", err)
	}
	return l, Generic, reason, nil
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
