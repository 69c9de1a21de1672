package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"xdpntp/internal/config"
	"xdpntp/internal/host/nic"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/report/status"
	"xdpntp/loader"
)

func (x *interfaces) attach(names []string, state stateFunc, persist bool) error {
	options := loaderOptions(x.config, x.pinDir, x.gate, &x.clock.memo, state)
	options.Shared, options.Persist = x.shared, persist || x.config.Persist
	attachments, err := loader.Attach(names, options)
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, a := range attachments {
		if clock := x.server.Clock(); clock != nil {
			a.Maps.PublishClock(clock) // one may have come meanwhile
		}
		x.served = append(x.served, &served{Attachment: a})
		x.logAttached(a)
	}
	return err
}

func (x *interfaces) logAttached(a *loader.Attachment) {
	log := x.log.With("interface", a.Name)
	switch {
	case a.ModeReason != "" && a.Existed:
		log.Warn("fell back to "+string(a.Mode)+" mode when it was first attached; detach it to try native mode again", "reason", a.ModeReason)
	case a.ModeReason != "":
		log.Warn("fell back to "+string(a.Mode)+" mode, which is slower", "reason", a.ModeReason)
	}
	if a.Warning != "" {
		log.Warn(a.Warning)
	}
}

// release stops serving the interfaces that match. A pinned program stays.
func (x *interfaces) release(match func(*served) bool) {
	for _, s := range slices.Clone(x.served) {
		if match(s) {
			s.workers.stop()
			x.mu.Lock()
			x.served = slices.DeleteFunc(x.served, func(other *served) bool { return other == s })
			x.mu.Unlock()
			s.Warning = ""
			s.Close()
			if s.Warning != "" {
				x.log.Warn(s.Warning, "interface", s.Name)
			}
		}
	}
}

// followInterfaces lets go of interfaces that have gone or are no longer
// wanted, and attaches to those that have come.
func (x *interfaces) followInterfaces() {
	defer x.noteUnserved()
	if !x.xdp {
		return
	}
	wanted := make(map[int]string)
	for _, name := range x.config.Interfaces {
		members, err := nic.Resolve([]string{name})
		if err != nil && !errors.Is(err, nic.ErrMissing) && x.problems[name] == "" {
			x.complain(name, err)
			return // better to change nothing than to let go by mistake
		}
		x.complain(name, err)
		for _, iface := range members {
			wanted[iface.Attrs().Index] = iface.Attrs().Name
		}
	}
	x.release(func(s *served) bool {
		_, isWanted := wanted[s.Ifindex]
		switch {
		case !isWanted:
			x.persistent[s.Name] = s.Pinned()
			if x.config.Persist {
				s.Unpin() // the pin was our own
			}
			x.log.Warn("no longer serving an interface that is gone or no longer configured", "interface", s.Name)
		case !s.Attached():
			x.detached[s.Ifindex] = true
			x.log.Warn("the program was detached; reload to attach it again", "interface", s.Name)
		default:
			return false
		}
		return true
	})
	for index, name := range wanted {
		if x.detached[index] || slices.ContainsFunc(x.served, func(s *served) bool { return s.Ifindex == index }) {
			continue
		}
		err := x.attach([]string{name}, func(*ntp.Clock) *ntp.Clock { return x.server.Clock() }, x.persistent[name])
		x.complain("attaching "+name, err)
		if err == nil {
			x.restartWorkers(x.served[len(x.served)-1])
		}
	}
}

// noteMissing says which configured interfaces are not among those present.
func (x *interfaces) noteMissing(present []string) {
	x.persistent, x.detached, x.problems = make(map[string]bool), make(map[int]bool), make(map[string]string)
	for _, name := range x.config.Interfaces {
		if !slices.Contains(present, name) {
			x.complain(name, nic.ErrMissing)
		}
	}
	x.noteUnserved()
}

// noteUnserved lists, for reports, the configured interfaces that lack the program.
func (x *interfaces) noteUnserved() {
	if x.config.XDPMode == config.ModeOff {
		return
	}
	lacking := "it has no XDP program of ours; reload to attach one"
	if !x.xdp {
		lacking = "there is no XDP, so only the UDP socket answers there"
	}
	unserved := []status.Unserved{}
	add := func(next status.Unserved) {
		if !slices.ContainsFunc(unserved, func(u status.Unserved) bool { return u.Name == next.Name }) {
			unserved = append(unserved, next)
		}
	}
	for _, name := range x.config.Interfaces {
		members, err := nic.Resolve([]string{name})
		if errors.Is(err, nic.ErrMissing) {
			add(status.Unserved{Name: name, Reason: nic.ErrMissing.Error()})
		} else if err != nil {
			add(status.Unserved{Name: name, Exists: true, Reason: err.Error()})
		}
		for _, iface := range members {
			a := iface.Attrs()
			if !slices.ContainsFunc(x.served, func(s *served) bool { return s.Ifindex == a.Index }) {
				reason := cmp.Or(x.problems["attaching "+a.Name], lacking)
				add(status.Unserved{Name: a.Name, Exists: true, LinkDown: !nic.HasCarrier(a.Index), Reason: reason})
			}
		}
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.unserved = unserved
}

// complain logs a problem once, until it has gone away or changed.
func (x *interfaces) complain(subject string, err error) {
	if errors.Is(err, nic.ErrMissing) {
		err = fmt.Errorf("%q: %w; it will be served when it appears", subject, nic.ErrMissing)
	}
	if err == nil {
		delete(x.problems, subject)
	} else if x.problems[subject] != err.Error() {
		x.problems[subject] = err.Error()
		x.log.Warn("an interface is not served", "reason", err)
	}
}
