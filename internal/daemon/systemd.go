package daemon

import (
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

// notify tells systemd, if that started us. If it cannot be told, it will act on that itself.
func notify(state string) { _, _ = systemd.SdNotify(false, state) }

func notifyReady() { notify(systemd.SdNotifyReady) }

func notifyReloading() { notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec()) }

// feedWatchdog vouches for the main loop, which calls it, and for the clock's.
func (d *daemon) feedWatchdog() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if time.Since(d.published) < time.Minute {
		notify(systemd.SdNotifyWatchdog)
	}
}
