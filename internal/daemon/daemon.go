// Package daemon puts the clock, the loader and the serving loops together.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"

	"golang.org/x/sync/errgroup"

	"xdpntp/internal/config"
	"xdpntp/internal/hostaddr"
	"xdpntp/internal/metrics"
	"xdpntp/internal/ntp"
	"xdpntp/internal/status"
	"xdpntp/loader"
	"xdpntp/maps"
	"xdpntp/userspace"
)

type daemon struct {
	config *config.Config
	log    *slog.Logger
	server userspace.Server

	socket *userspace.Socket
	// socketPairs is the socket's table when no interface has one to share.
	socketPairs *maps.Pairs

	mu          sync.Mutex
	attachments []*loader.Attachment
}

// Serve runs the daemon until the context ends.
func Serve(ctx context.Context, c *config.Config, log *slog.Logger) error {
	d := &daemon{config: c, log: log}
	defer d.close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// Subscribing first leaves no gap after the addresses are read.
	changes, err := hostaddr.Changes(ctx)
	if err != nil {
		return err
	}

	var ownPort uint16
	socketErr := errors.New("--socket=false leaves the UDP port alone")
	if c.Socket {
		if d.socket, socketErr = d.server.Listen(c.Port); socketErr == nil {
			ownPort = c.Port
		}
	}
	tracker, err := newTracker(c, ownPort, log)
	if err != nil {
		return err
	}
	defer tracker.Close()
	state := sync.OnceValue(func() *ntp.Clock { return tracker.Update(ctx) })
	if err := d.attach(state, socketErr); err != nil {
		return err
	}
	d.server.SetClock(state())

	group, ctx := errgroup.WithContext(ctx)
	if c.MetricsEnabled() {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", c.Metrics)
		if err != nil {
			return fmt.Errorf("%w; choose another address with --metrics, or --metrics off", err)
		}
		log.Info("serving metrics", "url", "http://"+listener.Addr().String()+"/metrics")
		group.Go(func() error { return metrics.Serve(ctx, listener, d.report) })
	}
	for _, a := range d.attachments {
		wait, err := d.startWorkers(ctx, a)
		if err != nil {
			cancel()
			return errors.Join(err, group.Wait())
		}
		group.Go(wait)
	}
	if d.socket != nil {
		pairs := d.pairsForSocket()
		group.Go(func() error { return d.socket.Run(ctx, pairs) })
	}
	group.Go(func() error { return tracker.Run(ctx, d.publish) })
	group.Go(func() error { return d.followAddresses(ctx, changes) })
	log.Info("ready")
	return group.Wait()
}

// attach puts the program on the interfaces, or settles for the socket.
func (d *daemon) attach(state func() *ntp.Clock, socketErr error) (err error) {
	c := d.config
	noXDP := errors.New("--xdp-mode is off")
	if c.XDPMode != config.ModeOff {
		options := loaderOptions(c, state)
		options.HardwareRX = c.Timestamps != string(userspace.Software)
		d.attachments, noXDP = loader.Attach(c.Interfaces, options)
		if errors.Is(noXDP, loader.ErrNoBPFFS) && c.PinDir == loader.DefaultPinDir {
			d.log.Warn("pinning nothing, so attach and detach will not find this daemon", "reason", noXDP)
			options.PinDir = ""
			d.attachments, noXDP = loader.Attach(c.Interfaces, options)
		}
		if noXDP != nil && (c.XDPMode != string(loader.Auto) || !errors.Is(noXDP, loader.ErrUnavailable)) {
			return noXDP
		}
	}
	switch {
	case noXDP != nil && socketErr != nil:
		return fmt.Errorf("nothing to serve from: %w, and %w", noXDP, socketErr)
	case noXDP != nil:
		d.log.Warn("no XDP: the UDP socket is the whole server, interleaved mode included", "port", c.Port, "reason", noXDP)
	case socketErr != nil:
		d.log.Info("no UDP socket: what XDP passes goes to the host's daemon", "reason", socketErr)
	default:
		d.log.Info("the UDP socket serves loopback, tunnels and what XDP passes", "port", c.Port)
	}
	return nil
}

func (d *daemon) startWorkers(ctx context.Context, a *loader.Attachment) (wait func() error, err error) {
	c, log := d.config, d.log.With("interface", a.Name)
	if a.ModeReason != "" {
		log.Warn("fell back to generic XDP, which is slower", "reason", a.ModeReason)
	}
	wait, err = d.server.Start(ctx, userspace.Interface{
		Ifindex: a.Ifindex, Maps: a.Maps, HardwareRX: a.HardwareRX, Timestamps: userspace.Timestamps(c.Timestamps),
		ZeroCopy: c.ZeroCopy && a.Mode == loader.Native, RXCompensation: c.RXCompensation, TXCompensation: c.TXCompensation,
	}, log)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", a.Name, err)
	}
	log.Info("serving", "xdp_mode", a.Mode, "adopted", a.Existed, "workers", a.Maps.Workers())
	return wait, nil
}

func (d *daemon) pairsForSocket() *maps.Pairs {
	if len(d.attachments) > 0 {
		return d.attachments[0].Maps.Pairs()
	}
	d.socketPairs = maps.NewPairs(d.config.Pairs)
	return d.socketPairs
}

func (d *daemon) publish(state *ntp.Clock) {
	if d.socketPairs != nil {
		forgetPairsOnJump(d.socketPairs, d.server.Clock(), state)
	}
	d.server.SetClock(state)
	for _, a := range d.attachments {
		publish(a.Maps, state)
	}
}

func (d *daemon) followAddresses(ctx context.Context, changes <-chan struct{}) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-changes:
		}
		host, err := hostaddr.Read()
		for _, a := range d.attachments {
			if host != nil {
				err = errors.Join(err, host.Apply(a.Ifindex, a.Maps))
			}
		}
		if err != nil {
			d.log.Error("the program's addresses are out of date", "reason", err)
		}
	}
}

func (d *daemon) report() (*status.Report, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	state := status.DescribeClock(d.server.Clock())
	report := &status.Report{PinDir: d.config.PinDir, Clock: &state}
	for _, a := range d.attachments {
		if !a.Attached() {
			continue
		}
		i, err := status.DescribeInterface(a, true)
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

func (d *daemon) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, a := range d.attachments {
		a.Close()
	}
	d.attachments = nil
	if d.socket != nil {
		d.socket.Close()
	}
}
