package daemon

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"xdpntp/internal/host/privilege"
)

func (d *daemon) dropPrivileges() error {
	user := d.user
	for _, p := range d.parts {
		part, ok := p.(owner)
		if !ok || user == nil {
			continue
		}
		err := part.giveTo(user)
		if err != nil {
			return fmt.Errorf("--user: %w", err)
		}
	}
	err := privilege.Drop(user, d.xdp)
	if err != nil {
		return err
	}
	_, err = readFiles(d.config)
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
