package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	isolatedVariable = "XDPNTP_LAB"
	binaryVariable   = "XDPNTP_BIN"
	toolsVariable    = "XDPNTP_TOOLS"
	modeVariable     = "XDPNTP_MODE"
	// The lab's own /run and BPF filesystem hide the machine's.
	runDir = "/run"
	bpfDir = "/sys/fs/bpf"
)

// Isolate runs this program again in new network, mount and PID namespaces, and
// returns only there. Nothing in the lab can reach the machine's network or set
// its clock, and everything in it ends when the program does, however it does.
func Isolate() {
	var err error
	if os.Getenv(isolatedVariable) == "" {
		err = runIsolated()
	} else {
		err = Furnish()
		if err == nil {
			return
		}
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(max(exit.ExitCode(), 1))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "lab:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func runIsolated() error {
	if os.Geteuid() != 0 {
		return errors.New("making network namespaces takes root; use make, which calls sudo")
	}
	if os.Getenv(binaryVariable) == "" {
		cleanUp, err := buildForGoTest()
		if err != nil {
			return err
		}
		defer cleanUp()
	}
	// Capabilities and the death signal belong to the thread that starts the child.
	runtime.LockOSThread()
	err := unix.Prctl(unix.PR_CAPBSET_DROP, unix.CAP_SYS_TIME, 0, 0, 0)
	if err != nil {
		return fmt.Errorf("giving up CAP_SYS_TIME: %w", err)
	}
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Env = append(os.Environ(), isolatedVariable+"=1")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:   unix.CLONE_NEWNET | unix.CLONE_NEWPID,
		Unshareflags: unix.CLONE_NEWNS,
		Pdeathsig:    unix.SIGKILL,
	}
	return cmd.Run()
}

// buildForGoTest does what make would have, for a plain `go test`.
func buildForGoTest() (cleanUp func(), err error) {
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return nil, fmt.Errorf("finding the module: %w", err)
	}
	dir, err := os.MkdirTemp("", "xdpntp-lab-")
	if err != nil {
		return nil, err
	}
	cleanUp = func() { os.RemoveAll(dir) }
	binary := filepath.Join(dir, "xdpntp")
	build := exec.Command("go", "build", "-o", binary, "xdpntp/cmd/xdpntp")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		cleanUp()
		return nil, fmt.Errorf("building xdpntp: %s", output)
	}
	tools := filepath.Join(filepath.Dir(strings.TrimSpace(string(module))), ".tools")
	// Tests run it as other users too.
	return cleanUp, errors.Join(os.Chmod(dir, 0o755), os.Setenv(binaryVariable, binary), os.Setenv(toolsVariable, tools))
}

// Furnish mounts what a lab needs. Isolate calls it; a VM, which needs no more isolation, may.
func Furnish() error {
	for _, m := range [][2]string{{"proc", "/proc"}, {"tmpfs", runDir}, {"bpf", bpfDir}} {
		err := unix.Mount(m[0], m[1], m[0], 0, "")
		if err != nil {
			return fmt.Errorf("mounting %s on %s: %w", m[0], m[1], err)
		}
	}
	return nil
}
