// Command vm boots Debian's kernels under QEMU and runs the guest suite in
// each. Run it from the project's root, as `make test-vm` does.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	workDir = ".tools/vm"
	timeout = 30 * time.Minute
)

func main() {
	kernels := flag.String("kernels", "6.1,6.12", "which kernels to boot")
	run := flag.String("run", ".", "run only the tests that match this `regexp`")
	count := flag.Int("count", 1, "run them `n` times")
	flag.Parse()
	var (
		group    sync.WaitGroup
		versions = strings.Split(*kernels, ",")
		errs     = make([]error, len(versions))
	)
	for i, version := range versions {
		group.Go(func() {
			if err := boot(version, *run, *count); err != nil {
				errs[i] = fmt.Errorf("kernel %s: %w", version, err)
			}
		})
	}
	group.Wait()
	if err := errors.Join(errs...); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func boot(version, run string, count int) error {
	images, _ := filepath.Glob(filepath.Join(workDir, version, "boot/vmlinuz-*"))
	if len(images) != 1 {
		return errors.New("it is not unpacked; run `make test-vm`")
	}
	initramfs, err := makeInitramfs(version)
	if err != nil {
		return err
	}
	args := []string{
		"-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio", "-accel", "tcg", "-cpu", "Nehalem", "-m", "1024",
		"-kernel", images[0], "-initrd", initramfs,
		"-append", "console=ttyS0 quiet panic=-1 oops=panic mitigations=off tsc=reliable xdpntp_vm=1 -- " +
			fmt.Sprintf("-test.v -test.count=%d -test.run=%s", count, run),
	}
	// Each pair of NICs shares a hub inside QEMU. None reaches the machine's network.
	for hub, model := range []string{"virtio-net-pci", "e1000e"} {
		for end := range 2 {
			id := fmt.Sprintf("net%d%d", hub, end)
			args = append(args, "-netdev", fmt.Sprintf("hubport,id=%s,hubid=%d", id, hub), "-device", model+",romfile=,netdev="+id)
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Duration(count)*timeout)
	defer cancel()
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", args...)
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	console, err := qemu.StdoutPipe()
	if err != nil {
		return err
	}
	qemu.Stderr = qemu.Stdout
	if err := qemu.Start(); err != nil {
		return err
	}
	return errors.Join(follow(console, os.Stdout, version), qemu.Wait())
}
