package daemon

import (
	"cmp"
	"errors"
	"net/netip"
	"time"

	"xdpntp/internal/build"
	"xdpntp/internal/status"
	"xdpntp/internal/sysclock"
	"xdpntp/userspace"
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
	report.Policy, report.Rate = status.DescribePolicy(d.gate.Summary()), d.history.rate
	report.Daemon = &status.Daemon{
		Version: build.Version, Commit: build.Commit(), Uptime: time.Since(d.history.started).Seconds(),
		Serving: whom(&d.config.Policy), Reload: d.history.reload, Unserved: d.history.unserved,
	}
	if problem := d.tracker.Problem(); problem != "" {
		report.Clock.Detail = problem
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
	if d.filter != nil {
		counters, _, err := d.filter.Maps.Counters()
		if err != nil {
			return nil, err
		}
		report.Filter = new(status.DescribeCounters(counters))
	}
	if socket := cmp.Or(d.socket, d.spareSocket); socket != nil {
		for _, peer := range socket.Peers() {
			report.Peers = append(report.Peers, describePeer(peer))
		}
	}
	report.Keys = len(d.secrets.keys.IDs())
	if d.secrets.store != nil {
		report.NTS = d.describeNTS()
	}
	report.Conclude()
	return report, nil
}

func (d *daemon) access(client netip.Addr) *status.Access {
	d.mu.Lock()
	c := d.config
	d.mu.Unlock()
	access := status.DescribeAccess(&c.Policy, client)
	access.PinDir = c.PinDir
	return access
}

func describePeer(s userspace.PeerStatus) status.Peer {
	p := status.Peer{Address: s.Address.String(), Sent: s.Sent, Received: s.Received}
	if !s.Measured.IsZero() {
		p.Measurement = &status.Measurement{Mode: "basic", Stratum: s.Stratum, Offset: s.Offset.Seconds(), Delay: s.Delay.Seconds(), Age: time.Since(s.Measured).Seconds()}
		if s.Interleaved {
			p.Measurement.Mode = "interleaved"
		}
	}
	return p
}

func (d *daemon) describeNTS() *status.NTS {
	n := &status.NTS{Port: d.config.NTSPort, CertificateExpires: d.secrets.certificates[0].Leaf.NotAfter, Connections: d.ke.Results()}
	for _, c := range d.secrets.certificates {
		n.Certificates = append(n.Certificates, status.Certificate{Names: c.Names(), Expires: c.Leaf.NotAfter})
		if c.Leaf.NotAfter.Before(n.CertificateExpires) {
			n.CertificateExpires = c.Leaf.NotAfter
		}
	}
	return n
}
