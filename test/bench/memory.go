package main

import (
	"fmt"
	"syscall"

	"xdpntp/test/lab"
)

// memory measures what a long list of rules adds to the most that the process and its maps ever take, over two reloads.
func (b *bench) memory() {
	const rules = 500_000
	peak := func(list string) (resident, maps int64) {
		w := b.Wire()
		lab.Connect(w.Server, w.Client, 1, 1)
		w.Server.Reference() // so that there is a filter too
		p := w.Serve("-i", "veth1", "--deny-file", list)
		defer p.Stop()
		for reloads := 1; reloads <= 2; reloads++ {
			p.Signal(syscall.SIGHUP)
			p.WaitForCount("msg=reloaded", reloads)
		}
		_, maps = p.Memory()
		return p.PeakResident(), maps
	}
	residentWithout, mapsWithout := peak(b.blocklist(1, 4))
	var lines []string
	for _, family := range []struct {
		name   string
		length int
	}{{"IPv4", 4}, {"IPv6", 16}} {
		// While a reload makes its table, the kernel still has the last two.
		const tables = 3
		resident, maps := peak(b.blocklist(rules, family.length))
		inProcess, inKernel := (resident-residentWithout)/rules, tables*(maps-mapsWithout)/rules
		lines = append(lines, fmt.Sprintf("%s\t%d\t%d\t%d", family.name, inProcess, inKernel, inProcess+inKernel))
	}
	table(fmt.Sprintf("Bytes a rule at the peak, with %d single addresses denied, on two interfaces, over two reloads", rules), "family\tin the process\tin the kernel\tin all", lines)
}
