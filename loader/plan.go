package loader

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
	"xdpntp/internal/nic"
	"xdpntp/maps"
)

// plan is the work of attaching to one interface, in three steps: load changes
// nothing, attach can be undone, and replace cannot.
type plan struct {
	iface   netlink.Link
	options Options
	pins    *pinDir

	existing   *folder
	attachment *Attachment
	raw        map[string]*ebpf.Map
	programs   programs
	// freshMaps means that the maps have yet to be pinned.
	freshMaps bool
	undo      func()
}

// load finds what is there, and loads the program and its maps. Interfaces
// share their tables of clients.
func (p *plan) load(first *plan) (err error) {
	attrs := p.iface.Attrs()
	p.attachment = &Attachment{Name: attrs.Name, Ifindex: attrs.Index}
	if p.existing = p.pins.find(attrs.Index); p.existing == nil {
		err = checkVacant(p.iface)
	} else {
		err = p.adopt()
	}
	if err != nil || p.attachment.Busy {
		return err
	}

	if p.freshMaps = p.raw == nil; p.freshMaps {
		shared, done := p.sharedTables(first)
		p.raw, err = newMaps(p.options.Sizes, shared)
		if done(); err != nil {
			return err
		}
	}
	if p.attachment.Maps, err = openMaps(p.raw); err != nil {
		return err
	}
	var bindTo int
	if p.options.HardwareRX && nic.ReadStamping(p.iface).RXObstacle == "" {
		bindTo = attrs.Index
	}
	p.programs, err = loadPrograms(p.attachment.Maps, p.options.Gate, bindTo)
	return err
}

func (p *plan) adopt() (err error) {
	if mode := p.options.Mode; mode != Auto && mode != p.existing.mode() {
		return fmt.Errorf("already attached in %s mode; detach it first to use %s mode", p.existing.mode(), mode)
	}
	lock, err := p.existing.hold()
	switch {
	case err != nil:
		return err
	case lock == nil && !p.options.Share:
		return errors.New("another xdpntp daemon serves it; stop that one first")
	case lock == nil:
		a, err := p.existing.open()
		if err == nil {
			p.attachment = a
		}
		return err
	}
	p.attachment = p.existing.describe()
	p.attachment.Name, p.attachment.folder, p.attachment.lock = p.iface.Attrs().Name, p.existing, lock
	if p.attachment.link, err = p.existing.openLink(); err != nil {
		return fmt.Errorf("opening its pinned link: %w", err)
	}
	// Maps that cannot be read as ours are replaced, never misread.
	p.raw, _ = p.existing.loadMaps()
	return nil
}

// sharedTables returns those that the server has already, or nil.
func (p *plan) sharedTables(first *plan) (shared *maps.Shared, done func()) {
	switch {
	case p.options.Shared != nil:
		return p.options.Shared, func() {}
	case first.attachment.Maps != nil:
		return first.attachment.Maps.Shared, func() {}
	}
	for _, f := range p.pins.folders {
		if f.here() {
			if other, err := f.open(); err == nil {
				return other.Maps.Shared, other.Close
			}
		}
	}
	return nil, func() {}
}

func (p *plan) prepare() error {
	if p.options.Prepare == nil {
		return nil
	}
	return p.options.Prepare(p.attachment)
}

// attach starts the program where there was none, or pins a daemon's.
func (p *plan) attach() (err error) {
	a := p.attachment
	if p.existing != nil && p.options.Persist {
		return p.persist()
	}
	if p.existing != nil {
		return nil
	}
	if err := p.prepare(); err != nil {
		return err
	}
	if a.link, a.Mode, a.ModeReason, err = attachProgram(p.iface, p.programs, p.options.Mode); err != nil {
		return err
	}
	a.Maps.Loaded(p.options.Gate)
	p.undo = func() {
		_ = a.link.Detach() // closing does it too, but not at once
		if a.folder != nil {
			_ = os.RemoveAll(a.folder.path) // else the next sweep does
		}
	}
	if p.pins.path == "" {
		return nil
	}
	a.Persistent = p.options.Persist
	return p.pinAll(os.Rename)
}

// persist pins the link of a daemon that would detach it on exit.
func (p *plan) persist() error {
	if p.attachment.Persistent {
		return nil
	}
	l, err := p.existing.openLink()
	if err != nil {
		return err
	}
	defer l.Close()
	path := filepath.Join(p.existing.path, linkPin)
	if err := l.Pin(path); err != nil {
		return fmt.Errorf("pinning its link: %w", err)
	}
	p.attachment.Persistent, p.undo = true, func() { os.Remove(path) }
	return nil
}

// replace swaps this binary's program for the pinned one, between two packets.
func (p *plan) replace() error {
	if p.existing == nil || p.attachment.Busy {
		return nil
	}
	if err := p.prepare(); err != nil {
		return err
	}
	swap := func() error { return p.attachment.swap(p.programs, p.options.Gate) }
	if !p.freshMaps {
		return swap()
	}
	return p.pinAll(func(staged, final string) error {
		if err := swap(); err != nil {
			return err
		}
		return unix.Renameat2(unix.AT_FDCWD, staged, unix.AT_FDCWD, final, unix.RENAME_EXCHANGE)
	})
}

// pinAll pins everything in a staging folder, and has commit put that in place.
func (p *plan) pinAll(commit func(staged, final string) error) error {
	a := p.attachment
	f, err := p.newFolder()
	if err != nil {
		return err
	}
	staged, err := os.MkdirTemp(p.pins.path, stagingPrefix)
	if err != nil {
		return pinError(p.pins.path, err)
	}
	defer os.RemoveAll(staged)

	err = p.raw[bpf.IdentityMap].Put(uint32(0), &f.identity)
	for name, m := range p.raw {
		err = errors.Join(err, pinAgain(m.FD(), filepath.Join(staged, name)))
	}
	if a.Persistent {
		err = errors.Join(err, pinLink(a.link, filepath.Join(staged, linkPin)))
	}
	if err != nil {
		return fmt.Errorf("pinning: %w", err)
	}
	lock, err := lockFolder(staged, unix.LOCK_EX)
	if err != nil {
		return err
	}
	if err := commit(staged, f.path); err != nil {
		lock.Close()
		return err
	}
	if a.lock != nil {
		a.lock.Close()
	}
	a.folder, a.lock = f, lock
	return nil
}

func (p *plan) newFolder() (*folder, error) {
	if p.existing != nil {
		f := *p.existing
		f.identity.LayoutVersion = bpf.LayoutVersion
		return &f, nil
	}
	a := p.attachment
	info, err := a.link.Info()
	if err != nil {
		return nil, fmt.Errorf("reading the link's ID: %w", err)
	}
	id := bpf.Identity{LayoutVersion: bpf.LayoutVersion, Ifindex: uint32(a.Ifindex), NetnsInode: netnsInode(), LinkId: uint32(info.ID)}
	copy(id.Name[:], a.Name)
	copy(id.GenericReason[:], a.ModeReason)
	if a.Mode == Generic {
		id.Generic = 1
	}
	return &folder{path: filepath.Join(p.pins.path, folderName(&id)), identity: id}, nil
}

// pinAgain gives a map one more pin. Map.Pin would move the one that it has.
func pinAgain(fd int, path string) error {
	dup, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	m, err := ebpf.NewMapFromFD(dup)
	if err != nil {
		return err
	}
	defer m.Close()
	return m.Pin(path)
}

// pinLink gives a link one more pin.
func pinLink(l link.Link, path string) error {
	raw, ok := l.(interface{ FD() int })
	if !ok {
		return errors.New("the link has no descriptor")
	}
	dup, err := unix.FcntlInt(uintptr(raw.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	again, err := link.NewFromFD(dup)
	if err != nil {
		return err
	}
	defer again.Close()
	return again.Pin(path)
}

// finish releases what only the plan needed, and after a failure everything.
func (p *plan) finish(succeeded bool) {
	p.programs.close()
	if succeeded {
		p.attachment.HardwareRX = p.programs.forMode(p.attachment.Mode) != p.programs.plain
		return
	}
	if p.undo != nil {
		p.undo()
	}
	p.attachment.release()
}
