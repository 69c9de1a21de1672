package loader

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
)

// Detach removes the program and its pins from the interfaces, even from under
// a running daemon, and returns the names of those that had it. It changes
// nothing if one of the names is wrong. No names means all in this network namespace.
func Detach(names []string, pinDir string) (detached []string, err error) {
	err = eachDirectory(names, pinDir, func(f *directory) error {
		err := f.detach()
		if err == nil {
			detached = append(detached, f.name())
		}
		return err
	})
	return detached, err
}

// Withdrawal is what Withdraw did on one interface.
type Withdrawal struct {
	Name string
	// Notice says why the program was left attached and idle. It is empty if it was detached.
	Notice string
}

// Withdraw is Detach, except where that would harm a PTP clock that is in use.
// There the program stays, and passes every packet.
func Withdraw(names []string, pinDir string) (done []Withdrawal, err error) {
	err = eachDirectory(names, pinDir, func(f *directory) error {
		notice, err := f.withdraw()
		if err == nil {
			done = append(done, Withdrawal{Name: f.name(), Notice: notice})
		}
		return err
	})
	return done, err
}

func (f *directory) withdraw() (notice string, err error) {
	risk := f.clockAtRisk()
	if risk == "" {
		return "", f.detach()
	}
	err = f.makeIdle()
	if err != nil {
		return "", fmt.Errorf("not detached, since %s; nor can it be made idle: %w; --force detaches it all the same", risk, err)
	}
	return idleNotice(risk), nil
}

// Remaining names the interfaces in this network namespace that have xdpntp's program, wherever its pins are.
func Remaining() (names []string) {
	all, _ := netlink.LinkList() // the answer is only a hint
	for _, iface := range all {
		if checkNotOurs(iface) != nil {
			names = append(names, iface.Attrs().Name)
		}
	}
	return names
}

// eachDirectory calls act for the directories of some interfaces, once all are found.
func eachDirectory(names []string, pinDir string, act func(*directory) error) error {
	err := ProbePrivileges()
	if err != nil {
		return err
	}
	pins, err := openPinDir(pinDir, false)
	if err != nil {
		return err
	}
	defer pins.close()

	var found []*directory
	if len(names) == 0 {
		found = slices.DeleteFunc(slices.Clone(pins.directories), func(f *directory) bool { return !f.here() })
	}
	for _, name := range names {
		directories, err := pins.findByName(name)
		if err != nil {
			return err
		}
		for _, f := range directories {
			if !slices.Contains(found, f) {
				found = append(found, f)
			}
		}
	}
	for _, f := range found {
		err := act(f)
		if err != nil {
			return fmt.Errorf("%s: %w", f.name(), err)
		}
	}
	return nil
}
