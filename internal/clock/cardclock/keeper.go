package cardclock

import (
	"errors"
	"io/fs"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// Keeper opens clocks and holds on to them, so that they can still be opened
// once the process has given up root.
type Keeper struct {
	mu   sync.Mutex
	kept map[string]*Device
}

// Open is the package's Open. The caller closes what it gets.
func (k *Keeper) Open(path string) (*Device, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.kept == nil {
		k.kept = make(map[string]*Device)
	}
	// No other clock can take the path of one that is held open.
	for old, device := range k.kept {
		_, err := os.Stat(old)
		if errors.Is(err, fs.ErrNotExist) {
			device.Close()
			delete(k.kept, old)
		}
	}
	if k.kept[path] == nil {
		device, err := Open(path)
		if err != nil {
			return nil, err
		}
		k.kept[path] = device
	}
	fd, err := unix.FcntlInt(uintptr(k.kept[path].fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return newDevice(fd), nil
}
