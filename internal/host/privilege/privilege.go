// Package privilege gives up what the daemon no longer needs once it is set up.
package privilege

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"runtime"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
	"kernel.org/pub/linux/libs/security/libcap/cap"
)

// User is an account to run as.
type User struct {
	UID, GID int
	groups   []int
}

// Lookup finds an account by name or number.
func Lookup(name string) (*User, error) {
	account, err := user.Lookup(name)
	if _, notNumber := strconv.Atoi(name); err != nil && notNumber == nil {
		account, err = user.LookupId(name)
	}
	if err != nil {
		return nil, fmt.Errorf("there is no user %q; create one with `useradd --system`", name)
	}
	var u User
	u.UID, _ = strconv.Atoi(account.Uid) // always numbers on Linux
	u.GID, _ = strconv.Atoi(account.Gid)
	groups, _ := account.GroupIds() // without them, the account has less
	for _, id := range groups {
		gid, _ := strconv.Atoi(id)
		u.groups = append(u.groups, gid)
	}
	return &u, nil
}

// CanRead reports whether the user may read a file. Only root can find that out; for others it is true.
func (u *User) CanRead(path string) bool {
	denied := make(chan bool)
	go func() {
		runtime.LockOSThread() // the thread ends with the goroutine, and its identity with it
		err := errors.Join(unix.Setgroups(u.groups), unix.Setfsgid(u.GID), unix.Setfsuid(u.UID))
		denied <- err == nil && errors.Is(unix.Faccessat2(unix.AT_FDCWD, path, unix.R_OK, unix.AT_EACCESS), unix.EACCES)
	}()
	return !<-denied
}

// Drop becomes the user, if there is one, and on every thread keeps only the
// capabilities that are still needed. With xdp those are for reloading the
// program and for serving an interface that comes or changes.
func Drop(to *User, xdp bool) error {
	current := cap.GetProc()
	has := func(c cap.Value) bool {
		permitted, err := current.GetFlag(cap.Permitted, c)
		return err == nil && permitted
	}
	var keep []cap.Value
	if xdp {
		keep = []cap.Value{cap.BPF, cap.PERFMON, cap.NET_ADMIN, cap.NET_RAW, cap.IPC_LOCK}
		if !has(cap.BPF) || !has(cap.PERFMON) {
			keep = append(keep, cap.SYS_ADMIN) // which stands in for both
		}
	}
	if to == nil {
		keep = append(keep, cap.DAC_OVERRIDE) // chronyd's socket is in a directory of its own user's
	}
	keep = slices.DeleteFunc(keep, func(c cap.Value) bool { return !has(c) })

	if to != nil && to.UID != os.Geteuid() {
		err := errors.Join(cap.SetGroups(to.GID, to.groups...), cap.SetUID(to.UID))
		if err != nil {
			return fmt.Errorf("changing user takes root, or CAP_SETUID and CAP_SETGID: %w", err)
		}
	}
	kept := cap.NewSet()
	// Without this, running any program as root would bring every capability back.
	_, err := cap.Prctlw(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
	if len(keep) > 0 {
		err = errors.Join(err, kept.SetFlag(cap.Permitted, true, keep...), kept.SetFlag(cap.Effective, true, keep...))
	}
	err = errors.Join(err, kept.SetProc())
	if err != nil {
		return fmt.Errorf("giving up capabilities: %w", err)
	}
	return nil
}
