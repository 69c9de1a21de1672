package loader

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
)

// pinAll pins everything in a staging directory, and has commit put that in place.
func (p *plan) pinAll(commit func(staged, final string) error) error {
	a := p.attachment
	f, err := p.newDirectory()
	if err != nil {
		return err
	}
	staged, err := os.MkdirTemp(p.pins.path, stagingPrefix)
	if err != nil {
		return pinError(p.pins.path, err)
	}
	defer os.RemoveAll(staged)

	err = a.Maps.Pin(staged)
	if err == nil {
		err = writeIdentity(staged, &f.identity)
	}
	if a.Persistent {
		err = errors.Join(err, pinLink(a.link, filepath.Join(staged, linkPin)))
	}
	if f.needsGuard() {
		err = errors.Join(err, pinLink(a.link, filepath.Join(staged, guardPin)))
	}
	if err != nil {
		return fmt.Errorf("pinning: %w", err)
	}
	lock, err := lockDirectory(staged, unix.LOCK_EX)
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
	a.directory, a.lock = f, lock
	return nil
}

func (p *plan) newDirectory() (*directory, error) {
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
	return &directory{path: filepath.Join(p.pins.path, directoryName(&id)), identity: id}, nil
}

// writeIdentity gives a staged directory a map of its own, since the live directory's must go on describing that.
func writeIdentity(directory string, id *bpf.Identity) error {
	spec, err := bpf.Spec()
	if err != nil {
		return err
	}
	m, err := ebpf.NewMap(spec.Maps[bpf.IdentityMap])
	if err != nil {
		return err
	}
	defer m.Close()
	path := filepath.Join(directory, bpf.IdentityMap)
	return errors.Join(m.Put(uint32(0), id), os.Remove(path), m.Pin(path))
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
