package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"xdpntp/internal/clock/memo"
	"xdpntp/internal/config"
	"xdpntp/internal/host/hostaddr"
	"xdpntp/internal/host/nic"
	"xdpntp/internal/host/privilege"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/report/status"
	"xdpntp/loader"
	"xdpntp/userspace"
)

// interfaces is the XDP program and its workers, on each interface as it comes and goes.
type interfaces struct {
	*node
	port  *udpPort
	clock *timekeeper
	// beforeWorkers does what else may fail at the start, since starting workers resets some cards.
	beforeWorkers func(context.Context) error

	pinDir   string
	served   []*served
	unserved []status.Unserved
	// persistent has the names whose program was pinned, and so is to be again.
	persistent map[string]bool
	// detached has the indexes that the operator took the program off.
	detached map[int]bool
	// problems has what was last logged about each name.
	problems map[string]string
}

type served struct {
	*loader.Attachment
	shape   nic.Shape
	workers task
	// awaitsCarrier means that the workers would have zero-copy, if the link were up.
	awaitsCarrier bool
	// unseen is how many packets the program had missed at the last look, and moves spaces the attempts to move it.
	unseen int
	moves  backoff
	// staysAhead means that a move has left it ahead of another's tc filters.
	staysAhead bool
}

func (x *interfaces) start(ctx context.Context) error {
	err := x.attachFirst()
	if err != nil {
		return err
	}
	err = x.beforeWorkers(ctx)
	if err != nil {
		return err
	}
	x.noteLeftovers()
	state := x.clock.first(new(ntp.Clock))
	if state == nil {
		return ctx.Err()
	}
	x.clock.run(state)
	for _, s := range x.served {
		err = x.startWorkers(s, userspace.Timestamps(x.config.Timestamps))
		if err != nil {
			return err
		}
	}
	x.serveAddresses(x.gate.Serves)
	if x.xdp {
		warnOfHazards(x.config, x.log)
	}
	return nil
}

func (x *interfaces) reload(_ context.Context, next *plan) (change, error) {
	old, before := x.config, x.gate
	if !x.xdp {
		return change{}, nil
	}
	// A list that could not be started with must not take the interfaces that work.
	if !slices.Equal(old.Interfaces, next.config.Interfaces) {
		_, err := presentInterfaces(next.config.Interfaces)
		err = cmp.Or(err, checkNames(next.config.Interfaces))
		if err != nil {
			return change{}, err
		}
	}
	var commits []func()
	for _, s := range x.served {
		commit, err := s.Maps.StagePolicy(next.gate)
		if err != nil {
			return change{}, fmt.Errorf("%s: %w", s.Name, err)
		}
		commits = append(commits, commit)
	}
	commit := func() {
		// Until the new rules hold, only what both policies serve is served.
		x.serveAddresses(func(a netip.Addr) bool { return before.Serves(a) && next.gate.Serves(a) })
		for _, commit := range commits {
			commit()
		}
		x.serveAddresses(next.gate.Serves)
	}
	return change{commit: commit, settle: func() { x.settle(old) }}, nil
}

func (x *interfaces) settle(old *config.Config) {
	if workersDiffer(old, x.config) {
		for _, s := range x.served {
			x.restartWorkers(s)
		}
	}
	clear(x.detached)
	clear(x.problems)
	warnOfHazards(x.config, x.log)
}

func (x *interfaces) follow(what event) {
	detached := slices.ContainsFunc(x.served, func(s *served) bool { return !s.Attached() })
	if what == hostChanged || detached || len(x.problems) > 0 {
		x.followInterfaces()
		x.serveAddresses(x.gate.Serves)
	}
	// With zero-copy, a new MTU cannot wait.
	if what == timePassed || x.config.ZeroCopy {
		x.followShapes()
	}
	if what == timePassed {
		x.followPlacements()
	}
}

// stop comes before the socket's, so that the socket answers until the end.
func (x *interfaces) stop() { x.release(func(*served) bool { return true }) }

func (x *interfaces) describe(report *status.Report) error {
	report.Daemon.Unserved = x.unserved
	for _, s := range x.served {
		if !s.Attached() {
			continue
		}
		i, err := status.DescribeInterface(s.Attachment, true)
		if err != nil {
			return err
		}
		report.Interfaces = append(report.Interfaces, i)
	}
	return nil
}

func (x *interfaces) giveTo(user *privilege.User) error {
	for _, s := range x.served {
		err := s.Chown(user.UID, user.GID)
		if err != nil {
			return fmt.Errorf("giving it the pins: %w", err)
		}
	}
	if x.pinDir != "" {
		_ = os.Lchown(memo.Path(x.pinDir), user.UID, user.GID) // without XDP there is none
	}
	return nil
}

func (x *interfaces) publishClock(state *ntp.Clock) {
	for _, s := range x.served {
		s.Maps.PublishClock(state)
	}
}

func (x *interfaces) serveAddresses(serves func(netip.Addr) bool) {
	host, err := hostaddr.Read()
	if err == nil {
		for _, s := range x.served {
			err = errors.Join(err, host.Apply(s.Ifindex, s.Maps, serves))
		}
	}
	if err != nil {
		x.log.Error("the program's addresses are out of date", "reason", err)
	}
}
