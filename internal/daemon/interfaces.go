package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"xdpntp/internal/hostaddr"
	"xdpntp/internal/nic"
	"xdpntp/internal/ntp"
	"xdpntp/loader"
	"xdpntp/userspace"
)

// interfaces is which interfaces the daemon serves, as they come and go.
type interfaces struct {
	xdp    bool
	pinDir string
	served []*served
	// persistent has the names whose program was pinned, and so is to be again.
	persistent map[string]bool
	// detached has the indexes that the operator took the program off.
	detached map[int]bool
	// problems has what was last logged about each name.
	problems map[string]string
}

type served struct {
	*loader.Attachment
	queues      int
	stopWorkers stopper
}

func (d *daemon) attach(names []string, state stateFunc, persist bool) error {
	options := loaderOptions(d.config, d.gate, state)
	options.PinDir, options.Shared, options.Persist = d.pinDir, d.shared, persist || d.config.Persist
	options.HardwareRX = d.config.Timestamps != string(userspace.Software)
	attachments, err := loader.Attach(names, options)
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, a := range attachments {
		if clock := d.server.Clock(); clock != nil {
			a.Maps.PublishClock(clock) // one may have come meanwhile
		}
		d.served = append(d.served, &served{Attachment: a})
	}
	return err
}

func (d *daemon) startWorkers(s *served) error {
	c, log := d.config, d.log.With("interface", s.Name)
	if s.ModeReason != "" {
		log.Warn("fell back to generic XDP, which is slower", "reason", s.ModeReason)
	}
	s.queues, _ = nic.Queues(s.Ifindex) // Start says why not
	ctx, cancel := context.WithCancel(context.Background())
	wait, err := d.server.Start(ctx, userspace.Interface{
		Ifindex: s.Ifindex, Maps: s.Maps, HardwareRX: s.HardwareRX, Timestamps: userspace.Timestamps(c.Timestamps),
		ZeroCopy: c.ZeroCopy && s.Mode == loader.Native, RXCompensation: c.RXCompensation, TXCompensation: c.TXCompensation,
	}, log)
	if err != nil {
		cancel()
		return fmt.Errorf("%s: %w", s.Name, err)
	}
	s.stopWorkers = d.start(func(stopping context.Context) error {
		defer context.AfterFunc(stopping, cancel)()
		return wait()
	})
	log.Info("serving", "xdp_mode", s.Mode, "adopted", s.Existed, "workers", s.Maps.Workers())
	return nil
}

// restartWorkers loses no request: XDP answers meanwhile.
func (d *daemon) restartWorkers(s *served) {
	s.stopWorkers.stop()
	if err := d.startWorkers(s); err != nil {
		d.log.Error("interleaved requests get basic replies", "reason", err)
	}
}

// release stops serving the interfaces that match. A pinned program stays.
func (d *daemon) release(match func(*served) bool) {
	for _, s := range slices.Clone(d.served) {
		if match(s) {
			s.stopWorkers.stop()
			d.mu.Lock()
			d.served = slices.DeleteFunc(d.served, func(other *served) bool { return other == s })
			d.mu.Unlock()
			s.Close()
		}
	}
}

// followInterfaces lets go of interfaces that have gone or are no longer
// wanted, and attaches to those that have come.
func (d *daemon) followInterfaces() {
	if !d.xdp {
		return
	}
	wanted := make(map[int]string)
	for _, name := range d.config.Interfaces {
		members, err := nic.Resolve([]string{name})
		if err != nil && !errors.Is(err, nic.ErrMissing) && d.problems[name] == "" {
			d.complain(name, err)
			return // better to change nothing than to let go by mistake
		}
		d.complain(name, err)
		for _, iface := range members {
			wanted[iface.Attrs().Index] = iface.Attrs().Name
		}
	}
	d.release(func(s *served) bool {
		_, isWanted := wanted[s.Ifindex]
		switch {
		case !isWanted:
			if d.persistent[s.Name] = s.Pinned(); d.config.Persist {
				s.Unpin() // the pin was our own
			}
			d.log.Warn("no longer serving an interface that is gone or no longer configured", "interface", s.Name)
		case !s.Attached():
			d.detached[s.Ifindex] = true
			d.log.Warn("the program was detached; reload to attach it again", "interface", s.Name)
		default:
			return false
		}
		return true
	})
	for index, name := range wanted {
		if d.detached[index] || slices.ContainsFunc(d.served, func(s *served) bool { return s.Ifindex == index }) {
			continue
		}
		err := d.attach([]string{name}, func(*ntp.Clock) *ntp.Clock { return d.server.Clock() }, d.persistent[name])
		if d.complain("attaching "+name, err); err == nil {
			d.restartWorkers(d.served[len(d.served)-1])
		}
	}
}

// noteMissing says which configured interfaces are not among those present.
func (d *daemon) noteMissing(present []string) {
	d.persistent, d.detached, d.problems = make(map[string]bool), make(map[int]bool), make(map[string]string)
	for _, name := range d.config.Interfaces {
		if !slices.Contains(present, name) {
			d.complain(name, nic.ErrMissing)
		}
	}
}

// complain logs a problem once, until it has gone away or changed.
func (d *daemon) complain(subject string, err error) {
	if errors.Is(err, nic.ErrMissing) {
		err = fmt.Errorf("%q: %w; it will be served when it appears", subject, nic.ErrMissing)
	}
	if err == nil {
		delete(d.problems, subject)
	} else if d.problems[subject] != err.Error() {
		d.problems[subject] = err.Error()
		d.log.Warn("an interface is not served", "reason", err)
	}
}

// followQueues gives added queues their workers, and tries again what has failed.
func (d *daemon) followQueues() {
	if len(d.problems) > 0 || slices.ContainsFunc(d.served, func(s *served) bool { return !s.Attached() }) {
		d.followInterfaces()
		d.followAddresses()
	}
	for _, s := range d.served {
		if queues, err := nic.Queues(s.Ifindex); err == nil && queues != s.queues {
			d.restartWorkers(s)
		}
	}
}

func (d *daemon) followAddresses() {
	host, err := hostaddr.Read()
	if err == nil {
		var indexes []int
		for _, s := range d.served {
			indexes, err = append(indexes, s.Ifindex), errors.Join(err, host.Apply(s.Ifindex, s.Maps))
		}
		d.server.SetScreened(host.FedBy(indexes))
	}
	if err != nil {
		d.log.Error("the program's addresses are out of date", "reason", err)
	}
}
