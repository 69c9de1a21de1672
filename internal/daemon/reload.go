package daemon

import (
	"context"
	"net/netip"
	"slices"

	"xdpntp/internal/config"
	"xdpntp/loader"
)

// reload applies the settings as they are now, or keeps the old ones whole.
func (d *daemon) reload(ctx context.Context, load config.Loader) {
	notifyReloading()
	defer notifyReady()
	next, err := load()
	if err == nil {
		err = next.NeedInterface()
	}
	var needRestart []string
	if err == nil {
		needRestart = keepFixed(d.config, next)
		err = d.apply(ctx, next)
	}
	d.mu.Lock()
	d.history.noteReload(err, needRestart)
	d.mu.Unlock()
	if err != nil {
		d.log.Error("not reloaded; the running configuration stays", "reason", err)
		return
	}
	if len(needRestart) > 0 {
		d.log.Warn("some settings change only at a restart, and keep their values", "keys", needRestart)
	}
	if d.xdp {
		warnOfHazards(next, d.log)
	}
	d.log.Info(Audience(&next.Policy))
	d.log.Info("reloaded")
}

func (d *daemon) apply(ctx context.Context, next *config.Config) error {
	old := d.config
	if d.xdp && !slices.Equal(old.Interfaces, next.Interfaces) {
		// A list that could not be started with must not take the interfaces that work.
		_, err := presentInterfaces(next.Interfaces)
		if err == nil {
			err = checkNames(next.Interfaces)
		}
		if err != nil {
			return err
		}
	}
	secrets, gate, err := d.openSecrets(ctx, next)
	if err != nil {
		return err
	}
	var attachments []*loader.Attachment
	for _, s := range d.served {
		attachments = append(attachments, s.Attachment)
	}
	// Until the new rules hold, only what both policies serve is served.
	before := d.gate
	d.serveAddresses(func(a netip.Addr) bool { return before.Serves(a) && gate.Serves(a) })
	defer d.followAddresses()
	commitFilter, err := d.stageFilter(gate)
	if err == nil {
		err = loader.Reload(attachments, gate)
	}
	if err != nil {
		if secrets.listener != nil {
			secrets.listener.Close()
		}
		return err
	}
	commitFilter()
	d.mu.Lock()
	d.config, d.gate, d.secrets = next, gate, secrets
	d.mu.Unlock()
	d.server.SetGate(gate)
	d.followAddresses()
	d.useSecrets()

	if next.Source != old.Source || next.Holdover != old.Holdover || next.ConfirmSteps != old.ConfirmSteps {
		d.reconfigureClock(ctx)
	}
	if next.ZeroCopy != old.ZeroCopy || next.ReplyByRoute != old.ReplyByRoute || next.RXCompensation != old.RXCompensation || next.TXCompensation != old.TXCompensation {
		for _, s := range d.served {
			d.restartWorkers(s)
		}
	}
	clear(d.detached)
	clear(d.problems)
	d.followInterfaces()
	d.associate()
	return nil
}

// keepFixed puts back the settings that cannot change in a running daemon, and names them.
func keepFixed(old, next *config.Config) (keys []string) {
	keep(&keys, "port", old.Port, &next.Port)
	keep(&keys, "nts-port", old.NTSPort, &next.NTSPort)
	keep(&keys, "pin-dir", old.PinDir, &next.PinDir)
	keep(&keys, "xdp-mode", old.XDPMode, &next.XDPMode)
	keep(&keys, "metrics", old.Metrics, &next.Metrics)
	keep(&keys, "socket", old.Socket, &next.Socket)
	keep(&keys, "persist", old.Persist, &next.Persist)
	keep(&keys, "user", old.User, &next.User)
	keep(&keys, "timestamps", old.Timestamps, &next.Timestamps)
	keep(&keys, "pairs", old.Pairs, &next.Pairs)
	keep(&keys, "rate-clients", old.Clients, &next.Clients)
	return keys
}

func keep[T comparable](keys *[]string, key string, old T, next *T) {
	if *next != old {
		*next, *keys = old, append(*keys, key)
	}
}
