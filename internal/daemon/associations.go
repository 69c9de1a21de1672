package daemon

import (
	"context"
	"net"
	"slices"

	"xdpntp/internal/config"
	"xdpntp/userspace"
)

// associate starts the peers, broadcasts and manycast groups afresh.
func (d *daemon) associate() {
	d.stopAssociations.stop()
	c := d.config
	targets := func(list []config.Target) (targets []userspace.Target) {
		for _, t := range list {
			targets = append(targets, userspace.Target{Address: t.Address, Interleaved: t.Interleaved, Key: d.secrets.keys.Key(t.KeyID)})
		}
		return targets
	}
	a := userspace.Associations{
		Peers: targets(c.Peers), PeerInterval: c.PeerInterval, Ifindexes: d.groupInterfaces(),
		Broadcasts: targets(c.Broadcasts), BroadcastInterval: c.BroadcastInterval, TTL: c.BroadcastTTL,
	}
	for _, t := range c.Manycast {
		a.Manycast = append(a.Manycast, t.Address.Addr())
	}
	d.joinedOn = a.Ifindexes
	if d.socket == nil && len(a.Manycast) > 0 {
		d.log.Warn("manycast cannot work: its requests go to the UDP port, which is not ours")
		a.Manycast = nil
	}
	if len(a.Peers)+len(a.Broadcasts)+len(a.Manycast) == 0 {
		return
	}
	socket, err := d.associationSocket()
	if err != nil {
		d.log.Error("there are no peers or broadcasts", "reason", err)
		return
	}
	d.stopAssociations = d.start(func(ctx context.Context) error { socket.Associate(ctx, a, d.log); return nil })
}

// associationSocket returns the server's own socket, or failing that one on any port.
func (d *daemon) associationSocket() (*userspace.Socket, error) {
	if d.socket != nil {
		return d.socket, nil
	}
	d.log.Warn("the UDP port is not ours, so peers and broadcasts use another: a peer can answer us, " +
		"but one that has this host as its own peer talks to the host daemon, and broadcast clients cannot calibrate")
	if d.spareSocket == nil {
		socket, err := d.server.Listen(0)
		if err != nil {
			return nil, err
		}
		d.mu.Lock()
		d.spareSocket = socket
		d.mu.Unlock()
		d.stopSocket = d.start(func(ctx context.Context) error { return socket.Run(ctx, d.shared) })
	}
	return d.spareSocket, nil
}

// groupInterfaces returns the indexes of the configured interfaces that exist.
func (d *daemon) groupInterfaces() (indexes []int) {
	for _, name := range d.config.Interfaces {
		if iface, err := net.InterfaceByName(name); err == nil {
			indexes = append(indexes, iface.Index)
		}
	}
	return indexes
}

// followGroups joins the groups again when an interface has come or gone.
func (d *daemon) followGroups() {
	if len(d.config.Broadcasts)+len(d.config.Manycast) > 0 && !slices.Equal(d.joinedOn, d.groupInterfaces()) {
		d.associate()
	}
}
