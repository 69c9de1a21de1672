package loader

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"xdpntp/internal/host/nic"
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

// Sweep removes the pins of programs that are gone, as Attach and Detach do.
func Sweep(pinDir string) error {
	pins, err := openPinDir(pinDir, false)
	if err == nil {
		pins.close()
	}
	return err
}

// Server tells one server's attachments from those of others that share its pin directory.
type Server struct {
	// Interfaces are the names that it is configured with, and Owner is its policy's. Either may be empty.
	Interfaces []string
	Owner      string
	// Unreadable means that it may be configured with more names than are known.
	Unreadable bool
}

// Has reports whether an attachment is the server's: it is in this network namespace, and the server names it or
// has made it. A server that names none has all that no other is known to have made. What another's daemon holds is never its own.
func (s Server) Has(a *Attachment) bool {
	if !a.Here() {
		return false
	}
	owned, known := a.Maps.OwnedBy(s.Owner)
	isAnothers := known && !owned && s.Owner != ""
	switch {
	case owned:
		return true
	case isAnothers && a.Busy:
		return false
	case len(s.Interfaces) == 0:
		return !isAnothers && !s.Unreadable
	}
	for _, name := range s.Interfaces {
		members, _ := nic.Members(name) // one that is missing has no program
		if slices.ContainsFunc(members, func(l netlink.Link) bool { return l.Attrs().Index == a.Ifindex }) {
			return true
		}
	}
	return false
}

// Attached returns the present names of the server's interfaces that have the program, if they pass a test.
func (s Server) Attached(pinDir string, test func(*Attachment) bool) (names []string, err error) {
	attachments, err := List(pinDir)
	for _, a := range attachments {
		iface, lookupErr := netlink.LinkByIndex(a.Ifindex)
		if lookupErr == nil && s.Has(a) && test(a) {
			names = append(names, iface.Attrs().Name)
		}
		a.Close()
	}
	return names, err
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
