package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"xdpntp/internal/host/nic"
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
	// Warning, if not empty, says what is not as the caller would expect.
	Warning string
	Maps    *maps.Set

	// These are set while we hold the interface.
	link      link.Link
	directory *directory
	lock      *os.File
}

// Attached reports whether the program that we hold is still on its interface, and not idle.
func (a *Attachment) Attached() bool { return a.link != nil && linkIsLive(a.link) && !a.Maps.Idle() }

// Pinned is Persistent as it is now: `xdpntp attach` may have been run since.
func (a *Attachment) Pinned() bool {
	return a.Persistent || a.directory != nil && a.directory.persistent()
}

// Unpin makes the program go at Close.
func (a *Attachment) Unpin() {
	a.Persistent = false
	if a.directory != nil && sameFile(a.lock, a.directory.path) {
		_ = os.Remove(filepath.Join(a.directory.path, linkPin)) // it may never have had one
	}
}

// Here reports whether the interface is in this network namespace.
func (a *Attachment) Here() bool { return a.directory == nil || a.directory.here() }

// Chown gives the pins to a user, and the pin directory unless that is shared.
func (a *Attachment) Chown(uid, gid int) (err error) {
	if a.directory == nil {
		return nil
	}
	if pinDir := filepath.Dir(a.directory.path); !SharedPinDir(pinDir) {
		err = os.Chown(pinDir, uid, gid)
	}
	chown := func(path string, _ fs.DirEntry, err error) error { return errors.Join(err, os.Lchown(path, uid, gid)) }
	return errors.Join(err, filepath.WalkDir(a.directory.path, chown))
}

func (a *Attachment) warn(warning string) {
	if a.Warning != "" {
		a.Warning += "; "
	}
	a.Warning += warning
}

func (a *Attachment) swap(p programs) (err error) {
	a.HardwareRX, err = p.install(a.Mode, a.link.Update)
	if err != nil {
		return fmt.Errorf("replacing the program: %w", err)
	}
	a.Maps.NoteProgram(programID(a.link), a.HardwareRX)
	cost := nic.SwapCost(a.Name)
	if a.Mode == Native && cost != "" {
		a.warn("the program was replaced: " + cost)
	}
	return nil
}

// Close lets go of the interface. The program stays if it is pinned. It also
// stays, idle, if detaching it would harm a PTP clock that is in use: Warning
// then says so.
func (a *Attachment) Close() {
	defer a.release()
	if a.directory == nil || a.lock == nil {
		return
	}
	pins, err := openPinDir(filepath.Dir(a.directory.path), false)
	if err != nil {
		return // the directory stays, for the next Attach or Detach to sweep
	}
	defer pins.close()
	if !sameFile(a.lock, a.directory.path) || a.directory.persistent() {
		return
	}
	risk := a.directory.clockAtRisk()
	if risk != "" && a.directory.guarded() {
		_ = a.Maps.MakeIdle() // the maps that we hold have our layout
		a.Warning = idleNotice(risk)
		return
	}
	_ = a.link.Detach() // closing does it too, but not at once
	_ = os.RemoveAll(a.directory.path)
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

// programID returns the ID of a link's program, or 0.
func programID(l link.Link) ebpf.ProgramID {
	info, err := l.Info()
	if err != nil {
		return 0
	}
	return info.Program
}
