// Package phc finds out whose a PTP hardware clock is, and who uses it.
package phc

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/text"
)

// Use says what shows that someone relies on a clock, or "" if nobody does. A
// clock whose users cannot be listed counts as in use.
func Use(path string) string {
	users, err := Users(path)
	switch {
	case len(users) > 0:
		return fmt.Sprintf("%s uses %s", text.Line(users[0]), path)
	case hasPinInUse(path):
		return path + " has a PPS pin set up"
	case keepsTAI(path):
		return path + " has been set to TAI"
	case err != nil:
		return "xdpntp cannot see who uses " + path
	}
	return ""
}

func sysfsPath(path, name string) string {
	return filepath.Join("/sys/class/ptp", filepath.Base(path), name)
}

// hasPinInUse reports whether any of a clock's pins has been given a function.
func hasPinInUse(path string) bool {
	pins, _ := filepath.Glob(sysfsPath(path, "pins/*")) // the pattern is good
	for _, pin := range pins {
		function, err := os.ReadFile(pin)
		if err == nil && !strings.HasPrefix(string(function), "0 ") {
			return true
		}
	}
	return false
}

// keepsTAI reports whether a clock is TAI's distance ahead of the system clock.
// One that nobody has set starts at system time.
func keepsTAI(path string) bool {
	const taiOffset = 37 * time.Second // the kernel may not have been told
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	var now unix.Timespec
	err = unix.ClockGettime(unix.FdToClockID(fd), &now)
	if err != nil {
		return false
	}
	ahead := time.Until(time.Unix(now.Unix()))
	return (ahead - taiOffset).Abs() < 100*time.Millisecond
}

// InPHY reports whether a clock belongs to a PHY, and not to the NIC behind it.
func InPHY(path string) bool {
	bus, err := os.Readlink(sysfsPath(path, "device/subsystem"))
	return err == nil && filepath.Base(bus) == "mdio_bus"
}
