// Package daemon puts the clock, the loader and the serving loops together.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"runtime/debug"
	"sync"
	"syscall"
	"time"

	"xdpntp/internal/clock"
	"xdpntp/internal/config"
	"xdpntp/internal/hostaddr"
	"xdpntp/internal/memo"
	"xdpntp/internal/metrics"
	"xdpntp/internal/ntp"
	"xdpntp/internal/nts"
	"xdpntp/loader"
	"xdpntp/maps"
	"xdpntp/userspace"
)

// daemon belongs to the goroutine that runs Serve. Others read it under mu,
// which that goroutine holds to change it.
type daemon struct {
	log    *slog.Logger
	server userspace.Server
	// fail ends the daemon with an error.
	fail context.CancelCauseFunc

	mu     sync.Mutex
	config *config.Config
	gate   *maps.Gate
	shared *maps.Shared
	socket *userspace.Socket
	// spareSocket is for peers and broadcasts, when the port is not ours.
	spareSocket *userspace.Socket
	// filter is nil if the port is ours, or the kernel cannot have one.
	filter  *loader.Filter
	secrets secrets
	interfaces

	history  history
	tracker  *clock.Tracker
	memo     memo.Memo
	ke       nts.KEServer
	joinedOn []int

	stopClock, stopSocket, stopMetrics, stopKE, stopAssociations stopper
	published                                                    time.Time
}

// stopper ends a part of the daemon and waits for it. Nil means that it is not running.
type stopper func()

func (s *stopper) stop() {
	if *s != nil {
		(*s)()
		*s = nil
	}
}

// start runs a part of the daemon, whose failure is the daemon's.
func (d *daemon) start(run func(context.Context) error) stopper {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		if err := run(ctx); err != nil {
			d.fail(failure{err})
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

// failure tells an error from a signal, as the cause of the daemon's end.
type failure struct{ error }

// Serve runs the daemon until the context ends. SIGHUP makes it load its settings
// again, and SIGUSR1 says that the time is right.
func Serve(ctx context.Context, c *config.Config, load config.Loader, log *slog.Logger) error {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	defer signal.Stop(hangUps)
	trusts := make(chan os.Signal, 1)
	signal.Notify(trusts, syscall.SIGUSR1)
	defer signal.Stop(trusts)
	d := &daemon{config: c, log: log, history: newHistory()}
	ctx, d.fail = context.WithCancelCause(ctx)
	defer d.fail(nil)
	defer d.close()
	// Subscribing first leaves no gap after the addresses are read.
	changes, err := hostaddr.Changes(ctx)
	if err == nil {
		err = d.setUp(ctx)
	}
	if err != nil && ctx.Err() == nil {
		return err
	}

	tick := time.NewTicker(2 * time.Second)
	defer tick.Stop()
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-hangUps:
			d.reload(ctx, load)
		case <-trusts:
			d.tracker.Trust()
		case <-changes:
			d.followInterfaces()
			d.followAddresses()
			d.followGroups()
			if d.config.ZeroCopy {
				d.followShapes() // a new MTU cannot wait for the tick
			}
		case <-tick.C:
			d.retryInterfaces()
			d.followShapes()
			d.refreshSecrets()
			d.feedWatchdog()
			d.measureRate()
		}
	}
	if f, ok := errors.AsType[failure](context.Cause(ctx)); ok {
		return f.error
	}
	return nil
}

func (d *daemon) setUp(ctx context.Context) (err error) {
	c := d.config
	user, err := checkHost(c)
	if err != nil {
		return err
	}
	names, err := d.awaitInterfaces(ctx)
	if err != nil {
		return err
	}
	socketErr := errors.New("--socket=false leaves the UDP port alone")
	if c.Socket {
		d.awaitTimeDaemon(ctx)
		d.socket, socketErr = d.server.Listen(c.Port)
	}
	if d.secrets, d.gate, err = d.openSecrets(ctx, c); err != nil {
		return err
	}
	d.refreshSecrets()
	var listener net.Listener
	if c.MetricsEnabled() {
		// A second daemon had better hear that its interface is taken.
		listener, err = new(net.ListenConfig).Listen(ctx, "tcp", c.Metrics)
	}
	metricsErr := err

	d.server.SetGate(d.gate)
	d.tracker = clock.NewTracker(c.SourceSpec(), d.clockOptions(), d.log)
	first := firstState(ctx, d.tracker, d.tracker.Update)
	if err := d.attachFirst(names, first, user, socketErr); err != nil {
		return err
	}
	d.noteLeftovers()
	if metricsErr != nil {
		return fmt.Errorf("%w; choose another address with --metrics, or --metrics off", metricsErr)
	}
	state := first(new(ntp.Clock))
	if state == nil {
		return ctx.Err()
	}
	d.startClock(state)
	for _, s := range d.served {
		if err := d.startWorkers(s, userspace.Timestamps(c.Timestamps)); err != nil {
			return err
		}
	}
	d.startFilter()
	d.followAddresses()
	if d.xdp {
		warnOfHazards(c, d.log)
	}
	if err := d.dropPrivileges(user); err != nil {
		return err
	}

	if d.socket != nil {
		d.stopSocket = d.start(func(ctx context.Context) error { return d.socket.Run(ctx, d.shared) })
	}
	d.useSecrets()
	d.associate()
	if listener != nil {
		d.log.Info("serving metrics", "url", "http://"+listener.Addr().String()+"/metrics")
		d.stopMetrics = d.start(func(ctx context.Context) error { return metrics.Serve(ctx, listener, d.report, d.access) })
	}
	d.log.Info(Audience(&c.Policy))
	d.measureRate()
	debug.FreeOSMemory() // loading the programs leaves the kernel's types behind as garbage
	d.log.Info("ready")
	notifyReady()
	return nil
}

func (d *daemon) close() {
	d.stopMetrics.stop()
	d.stopKE.stop()
	d.stopAssociations.stop()
	// The program goes first, so that the socket answers until the end.
	d.release(func(*served) bool { return true })
	d.stopSocket.stop()
	d.stopClock.stop()
	if d.tracker != nil {
		d.tracker.Close()
	}
	d.memo.Close()
	d.mu.Lock()
	defer d.mu.Unlock()
	if socket := cmp.Or(d.socket, d.spareSocket); socket != nil {
		socket.Close()
	}
	if d.filter != nil {
		d.filter.Close()
	}
	if d.shared != nil {
		d.shared.Close()
	}
	d.socket, d.spareSocket, d.shared = nil, nil, nil
}
