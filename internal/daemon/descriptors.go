package daemon

import (
	"fmt"

	"golang.org/x/sys/unix"

	"xdpntp/internal/config"
	"xdpntp/internal/host/nic"
	"xdpntp/internal/report/metrics"
)

// fitDescriptors returns how many connections NTS can keep open without starving the rest
// of the process, and a warning if the limit on open files is too low for the settings.
func fitDescriptors(c *config.Config) (ntsConnections int, warning string) {
	// These are upper bounds.
	const base, perInterface, perQueue = 64, 48, 12
	needed := base
	if c.MetricsEnabled() {
		needed += metrics.MaxConnections
	}
	for _, name := range c.Interfaces {
		members, _ := nic.Members(name) // one that is missing needs none
		for _, iface := range members {
			queues, _ := nic.Queues(iface.Attrs().Index)
			needed += perInterface + perQueue*queues
		}
	}
	wanted := 0
	if len(c.NTSCerts) > 0 {
		wanted = c.NTSLimits.Connections
	}
	var limit unix.Rlimit
	err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit)
	if err != nil || limit.Cur >= uint64(needed+wanted) {
		return c.NTSLimits.Connections, ""
	}
	warning = fmt.Sprintf("these settings may take %d file descriptors, and the limit is %d; raise it with LimitNOFILE or `ulimit -n`", needed+wanted, limit.Cur)
	ntsConnections = min(max(int(limit.Cur)-needed, 8), c.NTSLimits.Connections)
	if wanted > 0 {
		warning += fmt.Sprintf("; until then `nts-connections` is %d", ntsConnections)
	}
	return ntsConnections, warning
}
