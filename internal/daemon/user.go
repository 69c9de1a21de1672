package daemon

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"xdpntp/internal/nts"
	"xdpntp/internal/privilege"
)

func (d *daemon) dropPrivileges(user *privilege.User) error {
	if user != nil {
		for _, s := range d.served {
			if err := s.Chown(user.UID, user.GID); err != nil {
				return fmt.Errorf("--user: giving it the pins: %w", err)
			}
		}
		// Even with NTS off, since a reload may turn it on.
		if err := nts.Chown(d.config.StateDir, user.UID, user.GID); err != nil && d.secrets.store != nil {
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
