package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf/link"

	"xdpntp/maps"
)

// Attachment is the program on one interface.
type Attachment struct {
	Name    string
	Ifindex int
	// Mode is Native or Generic. ModeReason says why Auto chose Generic.
	Mode       Mode
	ModeReason string
	// HardwareRX means that the program can read the NIC's receive timestamps.
	HardwareRX bool
	// Existed means that the program was there before this call.
	Existed bool
	// Persistent means that it stays with no process running.
	Persistent bool
	// Busy means that another process holds it.
	Busy bool
	// Warning, if not empty, says how the maps are not what the caller would expect.
	Warning string
	Maps    *maps.Set

	// These are set while we hold the interface.
	link   link.Link
	folder *folder
	lock   *os.File
}

// Attached reports whether the program that we hold is still on its interface.
func (a *Attachment) Attached() bool { return a.link != nil && linkIsLive(a.link) }

// Pinned is Persistent as it is now: `xdpntp attach` may have been run since.
func (a *Attachment) Pinned() bool { return a.Persistent || a.folder != nil && a.folder.persistent() }

// Unpin makes the program go at Close.
func (a *Attachment) Unpin() {
	if a.Persistent = false; a.folder != nil && sameFile(a.lock, a.folder.path) {
		_ = os.Remove(filepath.Join(a.folder.path, linkPin)) // it may never have had one
	}
}

// Chown gives the pins and the pin directory to a user.
func (a *Attachment) Chown(uid, gid int) error {
	if a.folder == nil {
		return nil
	}
	return errors.Join(os.Chown(filepath.Dir(a.folder.path), uid, gid),
		filepath.WalkDir(a.folder.path, func(path string, _ fs.DirEntry, err error) error { return errors.Join(err, os.Lchown(path, uid, gid)) }))
}

func (a *Attachment) swap(p programs, gate *maps.Gate) error {
	if err := a.link.Update(p.forMode(a.Mode)); err != nil {
		return fmt.Errorf("replacing the program: %w", err)
	}
	a.Maps.Loaded(gate)
	return nil
}

// Close lets go of the interface. The program stays only if it is pinned.
func (a *Attachment) Close() {
	if a.folder != nil && a.lock != nil {
		// If this fails the folder stays, for the next Attach or Detach to sweep.
		if pins, err := openPinDir(filepath.Dir(a.folder.path), false); err == nil {
			defer pins.close()
			if sameFile(a.lock, a.folder.path) && !a.folder.persistent() {
				_ = a.link.Detach() // closing does it too, but not at once
				_ = os.RemoveAll(a.folder.path)
			}
		}
	}
	a.release()
}

func (a *Attachment) release() {
	if a.link != nil {
		a.link.Close()
	}
	if a.lock != nil {
		a.lock.Close()
	}
	if a.Maps != nil {
		a.Maps.Close()
	}
	a.link, a.lock, a.Maps = nil, nil, nil
}

func linkIsLive(l link.Link) bool {
	info, err := l.Info()
	return err == nil && info.XDP() != nil && info.XDP().Ifindex != 0
}
