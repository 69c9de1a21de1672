package daemon

import (
	systemd "github.com/coreos/go-systemd/v22/daemon"
)

// notify tells systemd, if that started us. If it cannot be told, it will act on that itself.
func notify(state string) { _, _ = systemd.SdNotify(false, state) }

func notifyReady() { notify(systemd.SdNotifyReady) }

func notifyReloading() { notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec()) }

func notifyAlive() { notify(systemd.SdNotifyWatchdog) }
