//go:build vm

package guest_test

import (
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"

	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

const xdpDrop, xdpPass = 1, 2

// giveProgram gives an interface an XDP program with one verdict for everything, and returns what takes that off.
func giveProgram(h *lab.Host, name string, verdict int32) (undo func()) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "their_firewall", Type: ebpf.XDP, License: "MIT", Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, verdict), asm.Return()},
	})
	h.Must(err)
	defer program.Close()
	link := h.Link(name)
	h.Do(func() error { return netlink.LinkSetXdpFd(link, program.FD()) })
	return func() { h.Do(func() error { return netlink.LinkSetXdpFd(link, -1) }) }
}

func TestNewestKernelServesAVeth(t *testing.T) {
	w := lab.New(t).Wire()
	expect.Contains(t, w.Attach(), "attached in tc mode", "unless its peer has an XDP program")
	expect.Serves(t, w.Client, w.Addresses()...)

	giveProgram(w.Client, w.Name, xdpPass)
	expect.Contains(t, w.Attach("--xdp-mode", "native"), "to native mode")
	expect.Serves(t, w.Client, w.Addresses()...)
}
