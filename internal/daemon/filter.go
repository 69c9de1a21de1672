package daemon

import (
	"xdpntp/internal/check"
	"xdpntp/internal/hostaddr"
	"xdpntp/loader"
	"xdpntp/maps"
)

// startFilter puts the filter in front of the host's time daemon. Our own socket judges for itself.
func (d *daemon) startFilter() {
	if !d.xdp || d.socket != nil {
		return
	}
	filter, err := loader.AttachFilter(d.shared)
	if err != nil {
		d.log.Warn(check.NoFilter, "reason", err)
		return
	}
	d.filter = filter
	commit, err := d.stageFilter(d.gate)
	if err != nil {
		d.log.Warn(check.NoFilter, "reason", err)
		return
	}
	commit()
}

// stageFilter gets another policy ready for the filter, if there is one.
func (d *daemon) stageFilter(gate *maps.Gate) (commit func(), err error) {
	if d.filter == nil {
		return func() {}, nil
	}
	return d.filter.Maps.StagePolicy(gate)
}

// scopeFilter keeps the filter to what comes by the interfaces that are served.
func (d *daemon) scopeFilter(host *hostaddr.Host) error {
	if d.filter == nil {
		return nil
	}
	var served, devices []int
	for _, s := range d.served {
		served = append(served, s.Ifindex)
	}
	for _, device := range host.FedBy(served...) {
		devices = append(devices, device.Attrs().Index)
	}
	return d.filter.Maps.SetScope(devices, d.gate)
}
