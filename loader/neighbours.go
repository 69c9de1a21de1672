package loader

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"xdpntp/internal/bpf"
	"xdpntp/internal/host/nic"
)

// neighbour is a program on an interface. Its name is empty without CAP_SYS_ADMIN.
type neighbour struct {
	id   ebpf.ProgramID
	name string
}

func neighbourWithID(id ebpf.ProgramID) neighbour {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return neighbour{id: id}
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return neighbour{id: id}
	}
	return neighbour{id, info.Name}
}

func (n neighbour) isOurs() bool { return strings.HasPrefix(n.name, bpf.Program) }

func (n neighbour) String() string {
	if n.name == "" {
		return fmt.Sprintf("id %d", n.id)
	}
	return fmt.Sprintf("%q (id %d)", n.name, n.id)
}

// xdpProgram returns an interface's, whose ID is 0 if there is none.
func xdpProgram(iface netlink.Link) neighbour {
	xdp := iface.Attrs().Xdp
	if xdp == nil || !xdp.Attached {
		return neighbour{}
	}
	return neighbourWithID(ebpf.ProgramID(xdp.ProgId))
}

// tcxPrograms returns an interface's, in the order that they run in.
func tcxPrograms(ifindex int) (programs []neighbour) {
	found, err := link.QueryPrograms(link.QueryOptions{Target: ifindex, Attach: ebpf.AttachTCXIngress})
	if err != nil {
		return nil // the kernel has no tcx
	}
	for _, p := range found.Programs {
		programs = append(programs, neighbourWithID(p.ID))
	}
	return programs
}

// othersFilters returns an interface's tc filters for what it receives, less ours. They run after tcx's programs.
func othersFilters(ifindex int) []netlink.Filter {
	filters, _ := nic.Filters(ifindex, netlink.HANDLE_MIN_INGRESS) // the next look may tell
	return slices.DeleteFunc(filters, isOurFilter)
}

// OthersAtTC counts the programs and filters at an interface's tc ingress hook, less those that are known to be ours.
func OthersAtTC(ifindex int) int {
	isOurs := func(n neighbour) bool { return n.isOurs() || n.name == bpf.RelayProgram || n.name == "" }
	return len(othersFilters(ifindex)) + len(slices.DeleteFunc(tcxPrograms(ifindex), isOurs))
}

// filteredProgram returns the program that an xdpntp's tc filter jumps to, if that can be seen.
func filteredProgram(ifindex int) neighbour {
	filter := ourFilter(ifindex)
	if filter == nil {
		return neighbour{}
	}
	c, err := slotOf(filter)
	if err != nil {
		return neighbour{}
	}
	defer c.Close()
	return neighbourWithID(c.held())
}

// checkNotOurs fails if an interface that has no pins here has our program.
func checkNotOurs(iface netlink.Link) error {
	index := iface.Attrs().Index
	all := append(tcxPrograms(index), xdpProgram(iface), filteredProgram(index))
	if i := slices.IndexFunc(all, neighbour.isOurs); i >= 0 {
		return fmt.Errorf("another xdpntp is attached to it (program id %d), with its pins elsewhere; give its --pin-dir, or stop it", all[i].id)
	}
	return nil
}

// awaitVacancy is checkNotOurs with patience: the kernel takes a moment to remove the
// program of a process that has exited. It returns the interface as it is then.
func awaitVacancy(iface netlink.Link) (netlink.Link, error) {
	for range 20 {
		occupant := xdpProgram(iface)
		mayBeOurs := occupant.id != 0 && occupant.name == ""
		if !mayBeOurs && checkNotOurs(iface) == nil {
			break
		}
		time.Sleep(10 * time.Millisecond)
		again, err := netlink.LinkByIndex(iface.Attrs().Index)
		if err == nil {
			iface = again
		}
	}
	return iface, checkNotOurs(iface)
}

// Overtaken reports whether another program or filter comes after ours at the tc hook, so that ours
// goes round its verdicts. Moving to TC again mends that, unless the filters are in a shared block.
func (a *Attachment) Overtaken() bool {
	if a.kind != bpf.HookTCX || !a.Here() {
		return false
	}
	programs := tcxPrograms(a.Ifindex)
	ours := slices.IndexFunc(programs, func(n neighbour) bool { return n.id == a.Maps.ProgramID() })
	return ours >= 0 && (ours < len(programs)-1 || len(othersFilters(a.Ifindex)) > 0)
}

// Dislodged reports whether another tool has removed our tc filter, as with its qdisc. Moving to TC again mends that.
func (a *Attachment) Dislodged() bool { return dislodged(a.hook) }

func dislodged(h hook) bool {
	c, isFilter := h.(*classifier)
	return isFilter && c.held() != 0 && c.program() == 0
}

// strangerAhead warns of a program before ours at the tc hook whose name we may not read.
func strangerAhead(ifindex int) string {
	programs := tcxPrograms(ifindex)
	if len(programs) == 0 || programs[0].name != "" {
		return ""
	}
	return fmt.Sprintf("the program with %s comes first at the tc hook; if that is another xdpntp, it answers, and by its own rules", programs[0])
}

// Shadowed reports whether another program sees the interface's packets before ours does.
func (a *Attachment) Shadowed(iface netlink.Link) bool {
	if a.Mode != TC {
		return false
	}
	others := len(tcxPrograms(a.Ifindex))
	if a.kind == bpf.HookTCX {
		others--
	} else {
		others += len(othersFilters(a.Ifindex))
	}
	return others > 0 || xdpProgram(iface).id != 0
}
