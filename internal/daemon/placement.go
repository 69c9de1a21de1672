package daemon

import (
	"time"

	"github.com/vishvananda/netlink"

	"xdpntp/internal/report/status"
	"xdpntp/loader"
)

// backoff spaces the attempts at something that is costly, and may keep failing. Its zero value is due.
type backoff struct {
	next  time.Time
	pause time.Duration
}

func (b *backoff) due() bool { return !time.Now().Before(b.next) }

// note starts a pause, twice as long as the last.
func (b *backoff) note() {
	const first, longest = 2 * time.Second, 5 * time.Minute
	b.pause = min(max(2*b.pause, first), longest)
	b.next = time.Now().Add(b.pause)
}

// followPlacements moves a program that does not run or does harm where it is, and keeps one at the tc hook last.
func (x *interfaces) followPlacements() {
	for _, s := range x.served {
		var reason string
		if x.config.XDPMode == string(loader.Auto) {
			reason = s.whyFallBack()
		}
		s.staysAhead = s.staysAhead && s.Overtaken()
		switch {
		case s.RelayDislodged():
			x.log.Warn("putting the relay back, since its tc filter was removed", "interface", s.Name)
			x.restartWorkers(s)
		case !s.moves.due():
		case s.Dislodged():
			x.moveToTC(s, s.ModeReason, "put the program back, since its tc filter was removed")
		case reason != "":
			x.moveToTC(s, reason, "fell back to tc mode, which is slower")
		case s.Overtaken() && !s.staysAhead:
			x.moveToTC(s, s.ModeReason, "moved behind another program at the tc hook")
		}
	}
}

// whyFallBack says why the program should leave XDP, or "".
func (s *served) whyFallBack() string {
	iface, err := netlink.LinkByIndex(s.Ifindex)
	if err != nil || s.Mode == loader.TC {
		return ""
	}
	i, _ := status.DescribeInterface(s.Attachment, true) // then none is unseen
	// A count that has stopped growing may only have been late.
	growing := s.unseen > 0 && i.Unseen > s.unseen
	s.unseen = i.Unseen
	if growing {
		return "the driver received packets, and did not run the program"
	}
	return s.Misplaced(iface)
}

func (x *interfaces) moveToTC(s *served, reason, message string) {
	s.workers.stop()
	x.mu.Lock()
	err := s.Move(loader.TC, reason)
	x.mu.Unlock()
	s.staysAhead = err == nil && s.Overtaken()
	switch {
	case err != nil:
		s.moves.note()
		x.log.Warn("the program stays where it is", "interface", s.Name, "reason", err)
	case s.staysAhead:
		x.log.Warn("the program cannot come after the interface's tc filters, and answers whatever they say", "interface", s.Name)
	default:
		x.log.Warn(message, "interface", s.Name, "reason", reason)
	}
	x.serveAddresses(x.gate)
	x.restartWorkers(s)
}
