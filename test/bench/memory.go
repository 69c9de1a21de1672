package main

import (
	"fmt"
	"syscall"

	"xdpntp/test/lab"
)

// memory measures what a long list of rules adds to the most that the process ever takes, over two reloads.
// That includes the kernel's tables of rules, which the process has mapped.
func (b *bench) memory() {
	const rules = 500_000
	peak := func(list string) int64 {
		w := b.Wire()
		lab.Connect(w.Server, w.Client, 1, 1)
		w.Server.Reference() // so that there is a filter too
		p := w.Serve("-i", "veth1", "--deny-file", list)
		defer p.Stop()
		for reloads := 1; reloads <= 2; reloads++ {
			p.Signal(syscall.SIGHUP)
			p.WaitForCount("msg=reloaded", reloads)
		}
		return p.PeakResident()
	}
	without := peak(b.blocklist(1, 4))
	var lines []string
	for _, family := range []struct {
		name   string
		length int
	}{{"IPv4", 4}, {"IPv6", 16}} {
		added := peak(b.blocklist(rules, family.length)) - without
		lines = append(lines, fmt.Sprintf("%s\t%d", family.name, added/rules))
	}
	table(fmt.Sprintf("Bytes a rule at the peak, with %d single addresses denied, on two interfaces, over two reloads", rules), "family\tbytes", lines)
}
