package lab

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// OneCPU returns the set that holds only one CPU.
func OneCPU(cpu int) *unix.CPUSet {
	var only unix.CPUSet
	only.Set(cpu)
	return &only
}

// AnyCPU returns a CPU that this process may use.
func AnyCPU() int {
	var allowed unix.CPUSet
	_ = unix.SchedGetaffinity(0, &allowed) // else CPU 0
	for cpu := range len(allowed) * 64 {
		if allowed.IsSet(cpu) {
			return cpu
		}
	}
	return 0
}

// Confine moves all of a process's threads to some CPUs.
func Confine(pid int, cpus *unix.CPUSet) error {
	// The second pass catches a thread that was born during the first.
	for range 2 {
		threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
		if err != nil {
			return err
		}
		for _, thread := range threads {
			tid, _ := strconv.Atoi(thread.Name())
			err = unix.SchedSetaffinity(tid, cpus)
			if err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
		}
	}
	return nil
}
