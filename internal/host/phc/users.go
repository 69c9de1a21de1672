package phc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

//go:generate go tool bpf2go -target bpfel -tags linux -output-stem users -type open_device users users.c

// deviceLister is loaded once, and lasts as long as the process.
var deviceLister = sync.OnceValues(func() (*link.Iter, error) {
	var objects usersObjects
	err := loadUsersObjects(&objects, nil)
	if err != nil {
		return nil, err
	}
	defer objects.Close()
	return link.AttachIter(link.IterOptions{Program: objects.ListDevices})
})

var errContainer = errors.New("the host's processes are outside this PID namespace")

// Users returns the sorted names of the programs, other than xdpntp, that have a
// clock open. If it cannot see every process, it returns those that it can, and an error.
func Users(path string) (programs []string, err error) {
	var clock unix.Stat_t
	err = unix.Stat(path, &clock)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	devices, err := openDevices()
	if err != nil {
		return nil, fmt.Errorf("listing open devices takes root, and a kernel with BTF: %w", err)
	}
	for _, d := range devices {
		program := unix.ByteSliceToString(d.Program[:])
		if unix.Mkdev(d.Major, d.Minor) == clock.Rdev && !strings.HasPrefix(program, "xdpntp") {
			programs = append(programs, program)
		}
	}
	if !seesEveryProcess() {
		err = errContainer
	}
	slices.Sort(programs)
	return slices.Compact(programs), err
}

func openDevices() ([]usersOpenDevice, error) {
	lister, err := deviceLister()
	if err != nil {
		return nil, err
	}
	list, err := lister.Open()
	if err != nil {
		return nil, err
	}
	defer list.Close()
	content, err := io.ReadAll(list)
	if err != nil {
		return nil, err
	}
	devices := make([]usersOpenDevice, len(content)/binary.Size(usersOpenDevice{}))
	_, err = binary.Decode(content, binary.NativeEndian, devices)
	return devices, err
}

func seesEveryProcess() bool {
	const firstPIDNamespace = 0xeffffffc // the kernel's PROC_PID_INIT_INO
	var namespace unix.Stat_t
	err := unix.Stat("/proc/self/ns/pid", &namespace)
	return err == nil && namespace.Ino == firstPIDNamespace
}
