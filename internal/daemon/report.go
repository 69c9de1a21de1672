package daemon

import (
	"errors"

	"xdpntp/internal/status"
	"xdpntp/internal/sysclock"
)

func (d *daemon) report() (*status.Report, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.shared == nil {
		return nil, errors.New("the daemon is stopping")
	}
	report := &status.Report{
		PinDir: d.config.PinDir, Clock: new(status.DescribeClock(d.server.Clock())), Clients: d.shared.Clients(sysclock.Now().TAI),
	}
	for _, s := range d.served {
		if !s.Attached() {
			continue
		}
		i, err := status.DescribeInterface(s.Attachment, true)
		if err != nil {
			return nil, err
		}
		report.Interfaces = append(report.Interfaces, i)
	}
	if d.socket != nil {
		report.Socket = &status.Socket{Port: d.config.Port, Counters: status.DescribeCounters(d.socket.Counters())}
	}
	report.Conclude()
	return report, nil
}
