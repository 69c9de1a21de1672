package userspace

import (
	"sync/atomic"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/ntp"
	"xdpntp/maps"
	"xdpntp/userspace/internal/stamp"
)

const (
	// stampSlack allows for a new clock state between a reply and its timestamp.
	stampSlack = time.Microsecond
	// stampPatience is how long a timestamp may take before it counts as missing.
	stampPatience = 500 * time.Millisecond
)

// stampLedger counts the transmit timestamps that never come: nothing else tells.
type stampLedger struct {
	// owed is how many are outstanding, and overdue how many of those already
	// were at the last look.
	owed, overdue int
	looked        time.Duration
}

func (l *stampLedger) came() { l.owed, l.overdue = max(l.owed-1, 0), max(l.overdue-1, 0) }

func (l *stampLedger) writeOff(now time.Duration) (missing int) {
	if now-l.looked < stampPatience {
		return 0
	}
	missing, l.owed = l.overdue, l.owed-l.overdue
	l.overdue, l.looked = l.owed, now
	return missing
}

// improvePairs gives saved pairs the times at which their replies really left:
// the driver's, and then the NIC's. A pair that gets neither keeps the time at
// which its reply was made.
func (r *responder) improvePairs(collect func() ([]stamp.Stamp, bool)) {
	for more := true; more; {
		var stamps []stamp.Stamp
		stamps, more = collect()
		r.begin()
		var nic maps.NICClock
		if r.nic != nil {
			nic = r.nic.NICClock()
		}
		for i := range stamps {
			s := &stamps[i]
			if mode := s.Packet.Mode; mode == ntp.ModeActive || mode == ntp.ModeBroadcast {
				if left := r.now.FromWall(s.Software); r.associations != nil && r.recent(left) {
					r.associations.left(&s.Packet, r.clock.Time(left))
				}
				continue
			}
			if !s.Packet.PairKey().Saved() {
				continue
			}
			if (s.Hardware != 0) == (r.nic != nil) {
				r.ledger.came()
			}
			r.events[r.improve(s, &nic)]++
		}
		r.countEvents(bpf.TxSoftware, bpf.TxHardware, bpf.TxLate, bpf.TxShared, bpf.TxImplausible)
	}
	if missing := r.ledger.writeOff(r.now.Mono); missing > 0 {
		atomic.AddUint64(&r.counters.Events[bpf.TxMissing], uint64(missing))
	}
}

func (r *responder) improve(s *stamp.Stamp, nic *maps.NICClock) bpf.Event {
	left, ok, event := r.now.FromWall(s.Software), true, bpf.TxSoftware
	var uncertainty, compensation time.Duration
	if s.Shared {
		return bpf.TxShared
	}
	if s.Hardware != 0 {
		left, ok = nic.TAI(s.Hardware)
		ok, event = ok && nic.Valid(r.now.TAI), bpf.TxHardware
		uncertainty, compensation = time.Duration(nic.UncertaintyNs), time.Duration(nic.TxCompensationNs)
	}
	if !ok || left.Sub(r.now.TAI) > uncertainty || !r.clock.Covers(left) || r.clock.LeapAt(left) == ntp.LeapUnsynchronised {
		return bpf.TxImplausible
	}
	switch r.pairs.Improve(s.Packet.PairKey(), r.clock.Time(left.Add(compensation)), stampSlack+uncertainty+compensation.Abs()) {
	case maps.Gone:
		return bpf.TxLate
	case maps.Implausible:
		return bpf.TxImplausible
	}
	return event
}
