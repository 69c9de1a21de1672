package daemon

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"xdpntp/internal/memo"
	"xdpntp/internal/privilege"
)

func (d *daemon) dropPrivileges(user *privilege.User) error {
	if user != nil {
		for _, s := range d.served {
			if err := s.Chown(user.UID, user.GID); err != nil {
				return fmt.Errorf("--user: giving it the pins: %w", err)
			}
		}
		if d.pinDir != "" {
			_ = os.Lchown(memo.Path(d.pinDir), user.UID, user.GID) // without XDP there is none
		}
		if err := d.giveStateDir(user); err != nil {
			return fmt.Errorf("--user: giving it the NTS cookie keys: %w", err)
		}
	}
	if err := privilege.Drop(user, d.xdp); err != nil {
		return err
	}
	_, err := readFiles(d.config)
	if err != nil {
		d.log.Warn("reloads and certificate renewals will fail, as a file is unreadable without root's privileges", "reason", err)
	}
	source := unix.ByteSliceToString(d.server.Clock().Source[:])
	if socket, isSocket := strings.CutPrefix(source, "chrony:"); user != nil && isSocket && strings.HasPrefix(socket, "/") {
		d.log.Warn("chronyd is followed by its Unix socket, which lets this process step the clock; leave its UDP port on, and use --source chrony", "socket", socket)
		if errors.Is(unix.Access(socket, unix.W_OK), unix.EACCES) {
			d.log.Warn("chronyd will be lost when it restarts, as its socket is closed to --user", "socket", socket)
		}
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
