package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"xdpntp/internal/hostaddr"
	"xdpntp/internal/nic"
	"xdpntp/internal/ntp"
	"xdpntp/internal/status"
	"xdpntp/loader"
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
	shape       nic.Shape
	stopWorkers stopper
	// awaitsCarrier means that the workers would have zero-copy, if the link were up.
	awaitsCarrier bool
}

func (d *daemon) attach(names []string, state stateFunc, persist bool) error {
	options := loaderOptions(d.config, d.pinDir, d.gate, &d.memo, state)
	options.Shared, options.Persist = d.shared, persist || d.config.Persist
	attachments, err := loader.Attach(names, options)
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, a := range attachments {
		if clock := d.server.Clock(); clock != nil {
			a.Maps.PublishClock(clock) // one may have come meanwhile
		}
		d.served = append(d.served, &served{Attachment: a})
		d.logAttached(a)
	}
	return err
}

func (d *daemon) logAttached(a *loader.Attachment) {
	log := d.log.With("interface", a.Name)
	switch {
	case a.ModeReason != "" && a.Existed:
		log.Warn("fell back to generic XDP when it was first attached; detach it to try native mode again", "reason", a.ModeReason)
	case a.ModeReason != "":
		log.Warn("fell back to generic XDP, which is slower", "reason", a.ModeReason)
	}
	if a.Warning != "" {
		log.Warn(a.Warning)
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
			s.Warning = ""
			s.Close()
			if s.Warning != "" {
				d.log.Warn(s.Warning, "interface", s.Name)
			}
		}
	}
}

// followInterfaces lets go of interfaces that have gone or are no longer
// wanted, and attaches to those that have come.
func (d *daemon) followInterfaces() {
	if !d.xdp {
		return
	}
	defer d.noteUnserved()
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
	d.noteUnserved()
}

// noteUnserved lists, for reports, the configured interfaces that lack the program.
func (d *daemon) noteUnserved() {
	unserved := []status.Unserved{}
	add := func(name, reason string) {
		if !slices.ContainsFunc(unserved, func(u status.Unserved) bool { return u.Name == name }) {
			unserved = append(unserved, status.Unserved{Name: name, Exists: reason != nic.ErrMissing.Error(), Reason: reason})
		}
	}
	for _, name := range d.config.Interfaces {
		members, err := nic.Resolve([]string{name})
		if errors.Is(err, nic.ErrMissing) {
			add(name, nic.ErrMissing.Error())
		} else if err != nil {
			add(name, err.Error())
		}
		for _, iface := range members {
			a := iface.Attrs()
			if !slices.ContainsFunc(d.served, func(s *served) bool { return s.Ifindex == a.Index }) {
				add(a.Name, cmp.Or(d.problems["attaching "+a.Name], "it has no XDP program of ours; reload to attach one"))
			}
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.history.unserved = unserved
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

// retryInterfaces tries again what has failed, and notices a detach.
func (d *daemon) retryInterfaces() {
	if len(d.problems) > 0 || slices.ContainsFunc(d.served, func(s *served) bool { return !s.Attached() }) {
		d.followInterfaces()
		d.followAddresses()
	}
}

func (d *daemon) followAddresses() { d.serveAddresses(d.gate.Serves) }

func (d *daemon) serveAddresses(serves func(netip.Addr) bool) {
	host, err := hostaddr.Read()
	if err == nil {
		for _, s := range d.served {
			err = errors.Join(err, host.Apply(s.Ifindex, s.Maps, serves))
		}
		err = errors.Join(err, d.scopeFilter(host))
	}
	if err != nil {
		d.log.Error("the program's addresses are out of date", "reason", err)
	}
}
