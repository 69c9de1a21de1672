package loader

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func TestADriversRefusalIsExplained(t *testing.T) {
	for _, c := range []struct {
		mtu   int
		errno unix.Errno
		want  string
	}{{9000, unix.ERANGE, "MTU 9000"}, {1500, unix.EINVAL, "invalid argument"}, {9000, unix.EOPNOTSUPP, "lacks it"}, {1500, unix.EEXIST, "bond"}} {
		iface := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "no-such-card", MTU: c.mtu}}
		if got := nativeRefusal(iface, c.errno); !strings.Contains(got, c.want) {
			t.Errorf("%+v: %s", c, got)
		}
	}
}

func TestADirectoryWithOthersPinsIsShared(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"eth0@1-2", "clock-1", stagingPrefix + "1", "cilium"} {
		err := os.Mkdir(filepath.Join(dir, name), 0o700)
		if err != nil || SharedPinDir(dir) != (name == "cilium") {
			t.Errorf("with %s, shared is %t: %v", name, SharedPinDir(dir), err)
		}
	}
	if !SharedPinDir("/proc") || !errors.Is(CheckPinDir(dir), ErrNoBPFFS) {
		t.Error("a filesystem's root is not shared, or an ordinary directory will do")
	}
}
