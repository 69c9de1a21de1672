package respond

import (
	"sync/atomic"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/maps"
	"xdpntp/userspace/internal/stamp"
)

const (
	// stampSlack allows for a new clock state between a reply and its timestamp.
	stampSlack = time.Microsecond
	// StampPatience is how long a timestamp may take before it counts as missing.
	StampPatience = 500 * time.Millisecond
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
	if now-l.looked < StampPatience {
		return 0
	}
	missing, l.owed = l.overdue, l.owed-l.overdue
	l.overdue, l.looked = l.owed, now
	return missing
}

// ImprovePairs gives saved pairs the times at which their replies really left:
// the driver's, and then the NIC's. A pair that gets neither keeps the time at
// which its reply was made.
func (r *Responder) ImprovePairs(collect func() ([]stamp.Stamp, bool)) {
	for more := true; more; {
		var stamps []stamp.Stamp
		stamps, more = collect()
		r.Read(r.State)
		var nic maps.NICClock
		if r.NIC != nil {
			nic = r.NIC.NICClock()
		}
		for i := range stamps {
			s := &stamps[i]
			if s.Packet.Mode == ntp.ModeActive || s.Packet.Mode == ntp.ModeBroadcast {
				r.noteOther(s)
				continue
			}
			if !s.Packet.PairKey().Saved() {
				continue
			}
			if (s.Hardware != 0) == (r.NIC != nil) {
				r.ledger.came()
			}
			outcome := r.improve(s, &nic)
			r.events[outcome]++
		}
		r.countEvents(bpf.TxSoftware, bpf.TxHardware, bpf.TxLate, bpf.TxShared, bpf.TxImplausible)
	}
	missing := r.ledger.writeOff(r.Now.Mono)
	if missing > 0 {
		atomic.AddUint64(&r.Counters.Events[bpf.TxMissing], uint64(missing))
	}
}

// StampsOwed reports whether any transmit timestamp has yet to come.
func (r *Responder) StampsOwed() bool { return r.ledger.owed > 0 }

func (r *Responder) noteOther(s *stamp.Stamp) {
	left := r.Now.FromWall(s.Software)
	if r.OtherLeft != nil && r.Recent(left) {
		r.OtherLeft(&s.Packet, r.Clock.Time(left))
	}
}

func (r *Responder) improve(s *stamp.Stamp, nic *maps.NICClock) bpf.Event {
	left, ok, event := r.Now.FromWall(s.Software), true, bpf.TxSoftware
	var uncertainty, compensation time.Duration
	if s.Shared {
		return bpf.TxShared
	}
	if s.Hardware != 0 {
		left, ok = nic.TAI(s.Hardware)
		ok, event = ok && nic.Valid(r.Now.TAI), bpf.TxHardware
		uncertainty, compensation = time.Duration(nic.UncertaintyNs), time.Duration(nic.TxCompensationNs)
	}
	if !ok || left.Sub(r.Now.TAI) > uncertainty || !r.Clock.Covers(left) || r.Clock.LeapAt(left) == ntp.LeapUnsynchronised {
		return bpf.TxImplausible
	}
	slack := stampSlack + uncertainty + compensation.Abs()
	result := r.Pairs.Improve(s.Packet.PairKey(), r.Clock.Time(left.Add(compensation)), slack)
	switch result {
	case maps.Gone:
		return bpf.TxLate
	case maps.Implausible:
		return bpf.TxImplausible
	}
	return event
}
