package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"xdpntp/internal/clock"
	"xdpntp/internal/config"
	"xdpntp/internal/nic"
	"xdpntp/internal/privilege"
	"xdpntp/internal/sock"
	"xdpntp/loader"
	"xdpntp/maps"
)

// awaitInterfaces returns those of the configured names that exist, once any does.
func (d *daemon) awaitInterfaces(ctx context.Context) ([]string, error) {
	c := d.config
	if c.XDPMode == config.ModeOff {
		return nil, nil
	}
	for deadline, said := time.Now().Add(c.InterfaceWait), false; ; said = true {
		present, missing := presentInterfaces(c.Interfaces)
		switch {
		case missing != nil && !errors.Is(missing, nic.ErrMissing):
			return c.Interfaces, nil // which matters only if there is XDP, and attaching then says so
		case missing == nil || time.Now().After(deadline):
			return present, missing
		}
		if !said && c.InterfaceWait > 10*time.Second {
			d.log.Warn("waiting for an interface", "reason", missing)
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// awaitTimeDaemon gives one that is still starting the first chance at the port.
// A chronyd that answers has opened whatever ports it wants.
func (d *daemon) awaitTimeDaemon(ctx context.Context) {
	deadline := time.Now().Add(d.config.SocketWait)
	for time.Now().Before(deadline) && !sock.UDPPortBound(d.config.Port) && !clock.ChronydAnswers(ctx) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// presentInterfaces returns the names that exist. It fails if none does, or if one cannot be served.
func presentInterfaces(names []string) (present []string, missing error) {
	for _, name := range names {
		switch _, err := nic.Resolve([]string{name}); {
		case err == nil:
			present = append(present, name)
		case errors.Is(err, nic.ErrMissing):
			missing = err
		default:
			return nil, err
		}
	}
	if len(present) == 0 {
		return nil, missing
	}
	return present, nil
}

// attachFirst puts the program on the interfaces, or settles for the socket.
func (d *daemon) attachFirst(names []string, state stateFunc, user *privilege.User, socketErr error) (err error) {
	c := d.config
	noXDP := errors.New("--xdp-mode is off")
	if c.XDPMode != config.ModeOff {
		if noXDP = d.choosePinDir(user); noXDP == nil {
			noXDP = d.attach(names, state, false)
		}
		if noXDP != nil && (c.XDPMode != string(loader.Auto) || !errors.Is(noXDP, loader.ErrUnavailable)) {
			return noXDP
		}
	}
	switch d.xdp = noXDP == nil; {
	case !d.xdp && socketErr != nil:
		return fmt.Errorf("nothing to serve from: %w, and %w", noXDP, socketErr)
	case !d.xdp:
		d.log.Warn("no XDP: the UDP socket is the whole server, interleaved mode included", "port", c.Port, "reason", noXDP)
		d.shared = maps.NewShared(c.Sizes)
		return nil
	case socketErr != nil:
		d.log.Info("no UDP socket: what XDP passes goes to the host's daemon", "reason", socketErr)
	default:
		d.log.Info("the UDP socket serves loopback, tunnels and what XDP passes", "port", c.Port)
	}
	// The tables must outlive any one interface.
	if d.shared, err = d.served[0].Maps.Clone(); err == nil {
		d.noteMissing(names)
	}
	return err
}

func (d *daemon) choosePinDir(user *privilege.User) error {
	if err := loader.ProbePrivileges(); err != nil {
		return err
	}
	d.pinDir = d.config.PinDir
	err := loader.ProbePinDir(d.pinDir)
	switch {
	case (errors.Is(err, loader.ErrNoBPFFS) || errors.Is(err, os.ErrPermission)) && d.pinDir == loader.DefaultPinDir:
		d.log.Warn("pinning nothing, so attach, detach and top will not find this daemon", "reason", err)
		d.pinDir = ""
		return nil
	case err != nil || user == nil:
		return err
	}
	if loader.SharedPinDir(d.config.PinDir) {
		d.log.Warn("the pin directory is shared with other programs, so --user is not given it, and may be unable to serve a new interface; "+
			"give --pin-dir a folder of its own", "pin_dir", d.config.PinDir)
	}
	// Only root may pass through /sys/fs/bpf, so the user must be inside already.
	d.pinDir = "."
	return loader.EnterPinDir(d.config.PinDir)
}

// noteLeftovers names the pinned programs that no daemon holds. One may be from
// an earlier configuration, whose rules it still follows.
func (d *daemon) noteLeftovers() {
	attachments, _ := loader.List(d.config.PinDir) // what we cannot read is not ours
	for _, a := range attachments {
		idle := a.Maps.Idle()
		a.Close()
		if idle || a.Busy || slices.ContainsFunc(d.served, func(s *served) bool { return s.Ifindex == a.Ifindex }) {
			continue
		}
		// The list has other network namespaces' too.
		if here, _ := loader.ProbeInterface(a.Ifindex, d.config.PinDir); here {
			d.log.Warn("a pinned program that this daemon does not serve goes on with its old settings; `xdpntp detach` removes it", "interface", a.Name)
		}
	}
}
