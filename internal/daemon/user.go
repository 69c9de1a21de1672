package daemon

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"xdpntp/internal/privilege"
)

func (d *daemon) dropPrivileges(user *privilege.User) error {
	if user != nil {
		for _, s := range d.served {
			if err := s.Chown(user.UID, user.GID); err != nil {
				return fmt.Errorf("--user: giving it the pins: %w", err)
			}
		}
		if err := d.giveStateDir(user); err != nil {
			return fmt.Errorf("--user: giving it the NTS cookie keys: %w", err)
		}
	}
	if err := privilege.Drop(user, d.xdp); err != nil {
		return err
	}
	if err := Validate(d.config); err != nil {
		d.log.Warn("reloads and certificate renewals will fail, as a file is unreadable without root's privileges", "reason", err)
	}
	if socket := d.config.SourceSpec().Socket(); user != nil && socket != "" && errors.Is(unix.Access(socket, unix.W_OK), unix.EACCES) {
		d.log.Warn("chronyd will be lost when it restarts, as its socket is closed to --user; use --source chrony, or chronyd's own user", "socket", socket)
	}
	return nil
}

// giveStateDir does so with NTS off too, since a reload may turn it on; but then
// only if the directory is plainly no other server's.
func (d *daemon) giveStateDir(user *privilege.User) error {
	if store := d.secrets.store; store != nil {
		return store.Chown(user.UID, user.GID)
	}
	var info unix.Stat_t
	dir := d.config.StateDir
	if entries, err := os.ReadDir(dir); err == nil && len(entries) == 0 && unix.Stat(dir, &info) == nil && info.Uid == 0 {
		_ = os.Chown(dir, user.UID, user.GID) // else that reload says so
	}
	return nil
}
