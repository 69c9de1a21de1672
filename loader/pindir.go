package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"xdpntp/internal/clock/memo"
	"xdpntp/internal/host/nic"
)

// pinDir is the pin directory, locked against other changes.
type pinDir struct {
	path        string
	lock        *os.File
	directories []*directory
	// swept names the interfaces whose dead pins were removed.
	swept []string
}

// stagingPrefix marks a directory that is being made or removed.
const stagingPrefix = "xdpntp-staging-"

// openPinDir locks the directory and removes what dead attachments left in it.
// With an empty path, or a missing directory that is not to be created, the
// result is an empty one.
func openPinDir(path string, create bool) (*pinDir, error) {
	d := &pinDir{path: path}
	if path == "" {
		return d, nil
	}
	_, err := os.Stat(path)
	if !create && errors.Is(err, fs.ErrNotExist) {
		return d, nil
	}
	err = checkBPFFS(path)
	if err != nil {
		return nil, err
	}
	for d.lock == nil {
		err = os.MkdirAll(path, 0o700)
		if err != nil {
			return nil, pinError(path, err)
		}
		lock, err := lockDirectory(path, unix.LOCK_EX)
		switch {
		case errors.Is(err, fs.ErrNotExist):
		case err != nil:
			return nil, pinError(path, err)
		case sameFile(lock, path):
			d.lock = lock
		default: // its last user removed it while we waited
			lock.Close()
		}
	}
	err = d.sweep()
	if err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

func (d *pinDir) sweep() error {
	directories, err := readDirectories(d.path)
	if err != nil {
		return err
	}
	for _, f := range directories {
		if f.live() {
			d.directories = append(d.directories, f)
			continue
		}
		d.swept = append(d.swept, f.name())
		err = errors.Join(err, f.removeRemains())
	}
	entries, _ := os.ReadDir(d.path) // readDirectories has just read it
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), stagingPrefix) {
			err = errors.Join(err, os.RemoveAll(filepath.Join(d.path, entry.Name())))
		}
	}
	return err
}

// find returns the directory of an interface in this network namespace, or nil.
func (d *pinDir) find(ifindex int) *directory {
	for _, f := range d.directories {
		if f.here() && int(f.identity.Ifindex) == ifindex {
			return f
		}
	}
	return nil
}

// findByName returns the directories of an interface, or of a bond's members.
func (d *pinDir) findByName(name string) (found []*directory, err error) {
	interfaces, err := nic.Members(name)
	if errors.Is(err, ErrNoInterface) && slices.Contains(d.swept, name) {
		return nil, nil // the interface went, and took the program with it
	}
	for _, iface := range interfaces {
		f := d.find(iface.Attrs().Index)
		if f != nil {
			found = append(found, f)
			continue
		}
		err := checkNotOurs(iface)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", iface.Attrs().Name, err)
		}
	}
	return found, err
}

// close unlocks the directory, and removes it if it is empty and nobody has entered it.
func (d *pinDir) close() {
	if d.lock == nil {
		return
	}
	directories, err := readDirectories(d.path)
	if err == nil && !slices.ContainsFunc(directories, (*directory).here) {
		memo.RemoveUnlessSuspect(d.path)
	}
	entered := unix.Flock_t{Type: unix.F_WRLCK}
	err = unix.FcntlFlock(d.lock.Fd(), unix.F_OFD_GETLK, &entered)
	if err != nil || entered.Type == unix.F_UNLCK {
		_ = unix.Rmdir(d.path) // refused while it is in use, or a mount point
	}
	d.lock.Close()
}

// EnterPinDir makes a pin directory the working directory, and keeps it from
// being removed until the process ends. A process that then gives up root can
// go on using it as ".", although only root may pass through /sys/fs/bpf.
func EnterPinDir(path string) error {
	d, err := openPinDir(path, true)
	if err != nil {
		return err
	}
	defer d.close()
	// A record lock, which does not meet the flock that orders changes.
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err == nil {
		err = errors.Join(unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK}), unix.Fchdir(fd))
	}
	if err != nil {
		return pinError(path, err)
	}
	return nil
}

// CheckPinDir says why a pin directory will not do, as far as that shows without privileges. It changes nothing.
func CheckPinDir(path string) error {
	err := checkBPFFS(path)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil
	case err == nil && strings.Contains(filepath.Base(path), ".") && !isMountPoint(path):
		return pinError(path, unix.EPERM)
	}
	return err
}

// SharedPinDir reports whether other programs may keep pins in a directory: it is
// the root of its filesystem, or holds what is not ours.
func SharedPinDir(path string) bool {
	entries, _ := os.ReadDir(path) // one that is missing holds nothing
	return isMountPoint(path) || slices.ContainsFunc(entries, func(entry fs.DirEntry) bool {
		name := entry.Name()
		return !strings.Contains(name, "@") && !strings.HasPrefix(name, stagingPrefix) && !strings.HasPrefix(name, memo.Prefix)
	})
}

func isMountPoint(path string) bool {
	var info unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, path, 0, 0, &info)
	return err == nil && info.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}

func checkBPFFS(path string) error {
	var err error
	existing := filepath.Clean(path)
	var stat unix.Statfs_t
	for {
		// bpffs refuses to look up a name with a dot.
		err = unix.Statfs(existing, &stat)
		if !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EPERM) || existing == filepath.Dir(existing) {
			break
		}
		existing = filepath.Dir(existing)
	}
	switch {
	case err != nil:
		return pinError(path, err)
	case stat.Type != unix.BPF_FS_MAGIC:
		return fmt.Errorf("%s is %w; run `mount -t bpf bpf /sys/fs/bpf`, or give --pin-dir a directory on one", path, ErrNoBPFFS)
	}
	return nil
}

func pinError(path string, err error) error {
	switch {
	case errors.Is(err, unix.EPERM) && strings.Contains(filepath.Base(path), "."):
		return fmt.Errorf("%s: a BPF filesystem allows no dot in a name; choose another --pin-dir", path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s: %w; run as root", path, fs.ErrPermission)
	}
	return fmt.Errorf("pin directory %s: %w", path, err)
}

func lockDirectory(path string, how int) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	err = unix.Flock(int(file.Fd()), how)
	for errors.Is(err, unix.EINTR) {
		err = unix.Flock(int(file.Fd()), how)
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

func sameFile(file *os.File, path string) bool {
	a, err1 := file.Stat()
	b, err2 := os.Stat(path)
	return err1 == nil && err2 == nil && os.SameFile(a, b)
}
