package loader

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"xdpntp/internal/host/hostaddr"
	"xdpntp/internal/host/nic"
)

// Fallback says why Auto would not take native mode on an interface that lacks our program, or "" if it would try.
func Fallback(iface netlink.Link) string {
	if obstacle := xdpObstacle(iface); obstacle != "" {
		return obstacle
	}
	if obstacle := cmp.Or(nic.NativeObstacle(iface), tagLoss(iface)); obstacle != "" {
		return obstacle
	}
	if risk := nic.ClockAtRisk(iface); risk != "" {
		return risk + "; " + nic.NativeRemedy
	}
	return ""
}

// tagLoss says why XDP could answer none of an interface's requests, or "".
func tagLoss(iface netlink.Link) string {
	host, err := hostaddr.Read()
	if err != nil || !host.LosesTags(iface.Attrs().Index) {
		return ""
	}
	return "it has VLANs or is promiscuous, and takes VLAN tags off where only the tc hook sees them"
}

// xdpObstacle says why an interface can have our program in neither of XDP's modes, or "".
func xdpObstacle(iface netlink.Link) string {
	if nic.IsTunnel(iface) {
		return "it is a tunnel, and XDP needs an Ethernet header"
	}
	if occupant := xdpProgram(iface); occupant.id != 0 {
		return fmt.Sprintf("it has someone else's XDP program, %s, which is left alone", occupant)
	}
	return ""
}

// Weigh says what stands against a mode that the operator has named, for an interface
// that lacks our program. The error means that it cannot be had.
func Weigh(iface netlink.Link, mode Mode) (warning string, err error) {
	if mode != Native && mode != Generic {
		return "", nil
	}
	if obstacle := xdpObstacle(iface); obstacle != "" {
		return "", fmt.Errorf("%s; use --xdp-mode auto or tc", obstacle)
	}
	harm := nic.GenericHarm(iface)
	if mode == Native {
		harm = joinWarnings(nic.NativeFault(iface), nic.ClockAtRisk(iface))
	}
	if loss := tagLoss(iface); loss != "" {
		harm = joinWarnings(harm, loss+", so requests pass to the host")
	}
	if harm == "" {
		return "", nil
	}
	return fmt.Sprintf("%s mode was asked for, although %s", mode, harm), nil
}

// place starts the program in the mode asked for, or for Auto in the best that works and does no harm.
func (a *Attachment) place(iface netlink.Link, mode Mode) (placement, error) {
	if mode == Auto {
		return a.placeBest(iface)
	}
	warning, err := Weigh(iface, mode)
	if err != nil {
		return placement{}, err
	}
	placed, err := a.start(iface, mode)
	switch {
	case errors.Is(err, errLoading):
		return placed, err
	case err != nil && mode == Native:
		return placed, fmt.Errorf("native XDP refused: %s, or use --xdp-mode tc", nativeRefusal(iface, err))
	case err != nil:
		return placed, fmt.Errorf("attaching in %s mode: %w", mode, err)
	}
	a.warn(warning)
	return placed, nil
}

func (a *Attachment) placeBest(iface netlink.Link) (placement, error) {
	reason := Fallback(iface)
	if reason == "" {
		placed, err := a.start(iface, Native)
		if err == nil || errors.Is(err, errLoading) {
			return placed, err
		}
		reason = nativeRefusal(iface, err)
	}
	placed, err := a.place(iface, TC)
	placed.reason = reason
	if err == nil || errors.Is(err, errFilterTaken) || xdpObstacle(iface) != "" {
		return placed, err
	}
	if harm := nic.GenericHarm(iface); harm != "" {
		return placed, fmt.Errorf("%w; and %s, so that takes --xdp-mode generic", err, harm)
	}
	reason = fmt.Sprintf("%s; %v", reason, err)
	placed, err = a.place(iface, Generic)
	placed.reason = reason
	return placed, err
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
