package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
	"xdpntp/maps"
)

// directory is one interface's pins: its maps, and its hook if it is persistent.
// The process that holds the interface has the directory locked.
type directory struct {
	path     string
	identity bpf.Identity
}

// hookPin names the pin that makes the program persistent. A release that knows only links must not find a slot there.
func (f *directory) hookPin() string {
	if f.hook() == bpf.HookClsact {
		return "slot"
	}
	return "link"
}

// directoryName is unique by namespace and index. The interface's name is there
// for people, without the dots that bpffs refuses.
func directoryName(id *bpf.Identity) string {
	name := strings.ReplaceAll(unix.ByteSliceToString(id.Name[:]), ".", "_")
	return fmt.Sprintf("%s@%d-%d", name, id.NetnsInode, id.Ifindex)
}

// readDirectories returns the directories that xdpntp made; others are not its business.
func readDirectories(pinDir string) (directories []*directory, err error) {
	entries, err := os.ReadDir(pinDir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, pinError(pinDir, err)
	}
	for _, entry := range entries {
		if !entry.IsDir() || !strings.Contains(entry.Name(), "@") {
			continue
		}
		f := &directory{path: filepath.Join(pinDir, entry.Name())}
		m, err := ebpf.LoadPinnedMap(filepath.Join(f.path, bpf.IdentityMap), nil)
		if err != nil {
			continue // not ours, or another user's
		}
		err = m.Lookup(uint32(0), &f.identity)
		if err == nil && directoryName(&f.identity) == entry.Name() {
			directories = append(directories, f)
		}
		m.Close()
	}
	return directories, nil
}

func (f *directory) name() string { return unix.ByteSliceToString(f.identity.Name[:]) }

func (f *directory) hook() bpf.Hook { return bpf.Hook(f.identity.Hook) }

func (f *directory) mode() Mode { return modeOf(f.hook()) }

// here reports whether the interface is in this network namespace.
func (f *directory) here() bool { return f.identity.NetnsInode == netnsInode() }

func netnsInode() uint64 {
	var stat unix.Stat_t
	_ = unix.Stat("/proc/thread-self/ns/net", &stat) // without /proc, all are namespace 0
	return stat.Ino
}

func (f *directory) has(pin string) bool {
	_, err := os.Lstat(filepath.Join(f.path, pin))
	return err == nil
}

func (f *directory) persistent() bool { return f.has(f.hookPin()) }

// held reports whether a process holds the interface. It takes one to, if that cannot be found out.
func (f *directory) held() bool {
	lock, err := lockDirectory(f.path, unix.LOCK_SH|unix.LOCK_NB)
	if err == nil {
		lock.Close()
	}
	return err != nil && !errors.Is(err, fs.ErrNotExist)
}

// hold takes the interface, or returns nil if another process has it.
func (f *directory) hold() (*os.File, error) {
	// Someone may only be asking held, or be about to exit.
	for range 20 {
		lock, err := lockDirectory(f.path, unix.LOCK_EX|unix.LOCK_NB)
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return lock, err
		}
		time.Sleep(5 * time.Millisecond)
	}
	return nil, nil
}

// live reports whether the program is still on its interface. A hook that is
// not pinned ends with the process that made it.
func (f *directory) live() bool {
	if !f.persistent() && !f.guarded() && !f.held() {
		return false
	}
	l, err := f.openHook()
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	defer l.Close()
	return l.program() != 0 || dislodged(l) && f.held()
}

func (f *directory) openHook() (hook, error) {
	for _, pin := range []string{f.hookPin(), guardPin} {
		if f.has(pin) {
			return openHook(f, filepath.Join(f.path, pin))
		}
	}
	return openHook(f, "")
}

// removeRemains removes the pins of a program that is gone, and the tc filter that jumped to it.
func (f *directory) removeRemains() error {
	if f.hook() == bpf.HookClsact && f.here() {
		_ = removeFilter(int(f.identity.Ifindex), f.identity.LinkId) // it passes everything, and the next attach removes it
	} else if f.here() {
		removeDeadFilter(int(f.identity.Ifindex))
	}
	return os.RemoveAll(f.path)
}

func (f *directory) describe() *Attachment {
	reason := unix.ByteSliceToString(f.identity.ModeReason[:])
	return &Attachment{
		Name: f.name(), Ifindex: int(f.identity.Ifindex), Existed: true, Persistent: f.persistent(),
		Mode: f.mode(), ModeReason: reason, placement: placement{kind: f.hook(), reason: reason},
	}
}

// open returns the attachment without holding it.
func (f *directory) open() (a *Attachment, err error) {
	a = f.describe()
	a.Busy, a.elsewhere = f.held(), !f.here()
	a.Maps, err = maps.Open(f.path)
	switch {
	case err == nil:
		return a, nil
	case a.Busy:
		return nil, fmt.Errorf("%w; restart the daemon to replace the maps", err)
	}
	return nil, fmt.Errorf("%w; run `xdpntp attach` to replace the maps", err)
}

func (f *directory) detach() error {
	l, err := f.openHook()
	if err != nil {
		return err
	}
	defer l.Close()
	err = l.Detach()
	if err != nil {
		return fmt.Errorf("detaching: %w", err)
	}
	if f.mode() != TC && f.here() {
		removeRelaysFilter(int(f.identity.Ifindex))
	}
	// The identity goes last, by the rename: until then a sweep knows the directory.
	doomed := filepath.Join(filepath.Dir(f.path), stagingPrefix+"old")
	err = os.Rename(f.path, doomed)
	if err != nil {
		return err
	}
	return os.RemoveAll(doomed)
}
