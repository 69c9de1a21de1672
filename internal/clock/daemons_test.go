package clock

import (
	"math"
	"net/netip"
	"time"

	"xdpntp/internal/protocol/ntp"
)

// habits name a simulated time daemon.
type habits string

const (
	chronyd           habits = "chronyd"
	chronydMakestep   habits = "chronyd, makestep"
	chronydSmoothing  habits = "chronyd, smoothtime"
	chronydLongFilter habits = "chronyd, minsamples 64"
	classicNTPd       habits = "ntpd"
	ntpdRS14          habits = "ntpd-rs 1.4"
	ntpdRS19          habits = "ntpd-rs 1.9"
	timesyncd         habits = "timesyncd"
	localClock        habits = "local"
)

var allHabits = []habits{chronyd, chronydMakestep, chronydSmoothing, chronydLongFilter, classicNTPd, ntpdRS14, ntpdRS19, timesyncd, localClock}

func (h habits) isChronyd() bool {
	return h == chronyd || h == chronydMakestep || h == chronydSmoothing || h == chronydLongFilter
}

func (h habits) isNTPdRS() bool { return h == ntpdRS14 || h == ntpdRS19 }

const (
	pathDelay     = 8 * time.Millisecond
	jitter        = 500 * time.Microsecond
	ntpdRSServers = 4
)

// daemon is a simulated time daemon. What it does after a step is from its source, and from the VM tests.
type daemon struct {
	*world
	habits habits
	poll   time.Duration
	// maxSlew is chronyd's maxslewrate. server is the one that it follows, of the few that it has.
	maxSlew float64
	server  byte

	synchronised, exited bool
	// due is the monotonic time of the next measurement, and sampled that of chronyd's last.
	due, sampled time.Duration
	// pending is the correction that is still to be slewed, and drift the error in its frequency.
	pending, smoothing time.Duration
	drift              float64
	// deaf is how many more measurements it will take for outliers.
	deaf int
	// refuses is how many more it will not act on at all, as chronyd with maxchange.
	refuses int
	// confused means that it has taken a step for an error of frequency.
	confused              bool
	measured, lastOffset  time.Duration
	rootDelay, dispersion time.Duration
}

// start begins with no measurements. A burst brings the first within seconds.
func (d *daemon) start() {
	*d = daemon{world: d.world, habits: d.habits, poll: d.poll, maxSlew: d.maxSlew, server: d.server, due: d.mono + 6*time.Second, rootDelay: pathDelay}
	d.synchronised = d.habits == localClock
}

// ahead is the error in the time that the daemon serves.
func (d *daemon) ahead() time.Duration {
	if d.habits.isChronyd() {
		return d.wall + d.pending + d.smoothing - d.utc
	}
	return d.wall - d.utc
}

func (d *daemon) slewRate() float64 {
	if d.habits.isChronyd() {
		return d.maxSlew
	}
	return 500e-6
}

func (d *daemon) run(span time.Duration) {
	reach := scaled(span, d.slewRate())
	slewed := min(max(d.pending, -reach), reach)
	d.pending -= slewed
	d.pass(span, slewed+scaled(span, d.drift))
	eased := scaled(span, 400e-6)
	d.smoothing -= min(max(d.smoothing, -eased), eased)
}

// stepped is somebody else's step of the system clock.
func (d *daemon) stepped(by time.Duration) {
	d.wall += by
	switch {
	case d.habits == localClock:
		d.utc = d.wall
	case d.habits == timesyncd: // the kernel forgets, and timesyncd asks at once
		d.synchronised, d.pending, d.due = false, 0, d.mono+d.upTo(2*time.Second)
	case d.habits.isChronyd() && by.Abs() > 10*time.Second:
		d.synchronised, d.drift, d.due = false, 0, d.mono+2*d.poll
	case d.habits == classicNTPd && by.Abs() > 128*time.Millisecond:
		d.deaf = int(300*time.Second/d.poll) + 1
	case d.habits.isNTPdRS():
		d.deaf = ntpdRSServers + d.IntN(2*ntpdRSServers)
		d.confused = by.Abs() < 5*time.Second
	default:
		d.deaf = max(d.IntN(5)-2, 0)
	}
}

func (d *daemon) measure() {
	d.due = d.mono + d.poll
	if d.habits.isNTPdRS() {
		d.due = d.mono + d.poll/ntpdRSServers
	}
	d.refuses = max(d.refuses-1, 0)
	if d.offline || d.exited || d.habits == localClock || d.refuses > 0 {
		return
	}
	offset := d.utc - d.wall - d.pending + d.eitherWay(d.upTo(jitter))
	if offset.Abs() <= 2*jitter {
		d.deaf = 0
	}
	switch {
	case d.habits.isChronyd():
		d.measureAsChronyd(offset)
	case d.habits == classicNTPd:
		d.measureAsNTPd(offset + d.pending)
	case d.habits.isNTPdRS():
		d.measureAsNTPdRS(offset)
	default:
		d.pending += offset
		if d.pending.Abs() >= 400*time.Millisecond {
			d.stepPending()
		}
		d.synchronised = true
	}
	d.deaf = max(d.deaf-1, 0)
}

func (d *daemon) stepPending() {
	d.wall += d.pending
	d.pending, d.steppedAt = 0, d.elapsed
}

// measureAsChronyd mends an error by parts, or overshoots, and takes some of it for one of frequency.
func (d *daemon) measureAsChronyd(offset time.Duration) {
	correction := offset
	// It fits a line to its samples. The further the new one is from the rest, the closer the line passes to it.
	gap := max(d.mono-d.sampled, d.poll).Seconds()
	d.sampled = d.mono
	switch {
	case !d.synchronised, offset.Abs() <= 2*jitter:
		d.drift = 0
	case d.deaf > 0:
		correction = d.eitherWay(d.upTo(jitter))
	case d.habits == chronydLongFilter:
		correction = scaled(offset, d.between(0.01, 0.11))
	default:
		if d.oneIn(2) {
			correction = scaled(offset, 1+d.between(-0.3, 0.2)*d.poll.Seconds()/gap)
		}
		d.drift = min(max(d.between(0, 0.2)*offset.Seconds()/gap, -0.05), 0.05)
		if offset.Abs() < 8*time.Millisecond {
			d.drift = 0
		}
	}
	if d.habits == chronydLongFilter && d.synchronised {
		d.dispersion = min(offset.Abs(), d.dispersion+offset.Abs()/16) // it grows as the samples disagree
	}
	d.pending += correction
	first := d.measured == 0
	d.synchronised, d.measured, d.lastOffset = true, d.wall+d.pending, correction
	switch {
	case d.habits == chronydSmoothing && !first:
		d.smoothing -= correction
	case d.habits == chronydMakestep && d.pending.Abs() > 100*time.Millisecond:
		d.stepPending()
	}
}

// measureAsNTPd ignores a large offset for five minutes, then steps and starts again.
// It slews a small one over many polls, and counts that in its dispersion.
func (d *daemon) measureAsNTPd(offset time.Duration) {
	large := offset.Abs() > 128*time.Millisecond
	switch {
	case large && d.synchronised && d.deaf > 0:
	case large:
		d.pending = offset
		d.stepPending()
		d.synchronised, d.due = false, d.mono+8*time.Second
	default:
		d.synchronised, d.measured, d.dispersion, d.pending = true, d.wall, offset.Abs(), offset/8
	}
}

// measureAsNTPdRS steps for anything over 10 ms once its servers agree, and never says that it is unsynchronised.
func (d *daemon) measureAsNTPdRS(offset time.Duration) {
	d.rootDelay = pathDelay + d.upTo(jitter)
	switch {
	case d.deaf > 0:
	case d.synchronised && offset.Abs() > 1000*time.Second:
		d.exited = true
	case d.synchronised && d.confused && offset.Abs() > 8*time.Millisecond:
		// It corrects a part, or for a while nothing, and its frequency runs to the kernel's limit.
		d.drift = math.Copysign(500e-6, offset.Seconds())
		if d.poll > 16*time.Second || d.oneIn(20) {
			d.drift = min(max(offset.Seconds()/d.poll.Seconds()/8, -500e-6), 500e-6)
			d.pending += offset / 2
		}
		if d.pending.Abs() > 10*time.Millisecond {
			d.stepPending()
		}
	default:
		d.confused, d.drift = false, 0
		d.pending += offset
		if d.pending.Abs() > 10*time.Millisecond {
			d.stepPending()
		}
		d.synchronised = true
	}
}

// read gives what the source for this daemon would. previous is the last reading by the same process.
func (d *daemon) read(previous *reading) reading {
	r := reading{
		at: d.instant(), raw: d.raw, source: string(d.habits), stratum: 2, next: time.Second,
		referenceID: 0xc0000200 + ntp.ReferenceID(d.server), reference: timestampOf(d.measured),
		rootDelay: d.rootDelay, rootDispersion: jitter + d.dispersion,
	}
	switch d.habits {
	case chronyd, chronydMakestep, chronydSmoothing, chronydLongFilter:
		r.smoothing, r.lastCorrection = d.smoothing, d.lastOffset
		// Its estimate of its own skew has caught up with a drift by the time that a poll is missed.
		r.rootDispersion += scaled(max(d.wall+d.pending-d.measured-d.poll, 0), 2*d.drift).Abs()
		r.measurement, r.next = uint64(r.reference), pollInterval
		r.slewRate, r.slewFor = d.slewRate(), scaled(d.pending.Abs(), 1/d.slewRate())
		if d.pending > 0 {
			r.slewRate = -r.slewRate
		}
		r.offset, r.upstream = d.pending, netip.AddrFrom4([4]byte{192, 0, 2, d.server})
		r.frequency, r.knowsFrequency = d.oscillator-d.drift, true
		r.noteSlew(true)
		r.offset += d.smoothing
	case timesyncd:
		r.basis, r.rootDispersion = byKernel, jitter+d.pending.Abs()
	case localClock:
		r.referenceID = localID
		noteMeasurement(&r, previous)
	case ntpdRS14:
		r.reference = 0
		noteMeasurement(&r, previous)
	case ntpdRS19:
		r.reference = timestampOf(d.wall) &^ (128*ntp.Second - 1)
		noteMeasurement(&r, previous)
	case classicNTPd:
		noteMeasurement(&r, previous)
	}
	switch {
	case !d.synchronised:
		r.leap = ntp.LeapUnsynchronised
	case d.leapAt != 0:
		r.leap = ntp.LeapInsert
	}
	return r
}
