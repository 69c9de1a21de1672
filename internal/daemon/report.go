package daemon

import (
	"errors"
	"slices"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/report/build"
	"xdpntp/internal/report/status"
)

func (d *daemon) report() (*status.Report, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.shared == nil {
		return nil, errors.New("the daemon is stopping")
	}
	report := &status.Report{
		PinDir: d.config.PinDir, Clients: d.shared.Clients(sysclock.Now().TAI), Rate: d.history.rate, Month: d.history.month,
		Policy: status.DescribePolicy(d.gate.Summary()),
		Daemon: &status.Daemon{
			Version: build.Version, Commit: build.Commit(), Uptime: time.Since(d.history.started).Seconds(),
			Serving: whom(&d.config.Policy), Reload: d.history.reload, Warnings: slices.Clone(d.config.Warnings),
		},
	}
	for _, p := range d.parts {
		part, ok := p.(describer)
		if !ok {
			continue
		}
		err := part.describe(report)
		if err != nil {
			return nil, err
		}
	}
	report.Clock.BestStratum = d.history.bestStratum()
	report.Conclude()
	return report, nil
}

func (d *daemon) measureRate() {
	report, err := d.report()
	if err != nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.history.noteTotals(report.Totals(), time.Now())
	d.history.noteStratum(report.Clock.Stratum, time.Now())
}
