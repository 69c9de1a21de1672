package daemon

import (
	"cmp"
	"errors"
	"time"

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
	if certificate := d.secrets.certificate; certificate != nil {
		report.NTS = &status.NTS{Port: d.config.NTSPort, CertificateExpires: certificate.Leaf.NotAfter, Connections: d.ke.Results()}
	}
	report.Conclude()
	return report, nil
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
