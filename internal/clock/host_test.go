package clock

import (
	"fmt"
	"time"

	"xdpntp/internal/protocol/ntp"
)

// host runs the machine beside a simulated daemon, as the tracker does, and checks what it would serve.
type host struct {
	*daemon
	// decided counts, by rule, the times that one rule alone settled a matter.
	decided  map[string]int
	holdover time.Duration
	machine  *machine
	previous reading
	cause    Cause
	trust    *Trust

	// stopped means that xdpntp is not running, and cutOff that the daemon does not answer it.
	stopped, cutOff bool
	// witnessed means that some server answers us. The first unwilling of them never do.
	witnessed bool
	unwilling byte
	// ordinary means that nobody but the daemon steps the clock. lastGood is when xdpntp last read it as synchronised.
	ordinary bool
	lastGood time.Duration
	// On a busy path some of the witness's answers are held up, as queued says of the last.
	busy                bool
	queued              bool
	queries             int
	lastQuery, lastWord time.Duration
	kernelLeaps         bool

	// unseen is the error that no clock on the host shows, until the daemon has mended it.
	unseen time.Duration
	// stirred is when something last happened, and lastSilent when a reply was last unsynchronised.
	stirred, lastSilent time.Duration
	faults              []string
}

func (h *host) fault(format string, durations ...time.Duration) {
	for _, d := range durations {
		format += " " + d.String()
	}
	h.faults = append(h.faults, fmt.Sprintf("at %s, %s: %s", h.elapsed, h.cause.Name(), format))
}

// restart is a new process, which has only what was kept with the pins.
func (h *host) restart() {
	old := h.machine
	h.machine, h.previous, h.stopped = newMachine(h.holdover), reading{}, false
	h.lastQuery = 0
	if old != nil {
		var stored [MemorySize]byte
		copy(stored[:], old.encode())
		h.machine.decode(stored[:])
		if old.state.Synchronised(h.instant().TAI) && old.state.Check(h.instant().TAI, h.mono) == ntp.NoFault {
			h.machine.held.inherited = new(old.state)
		}
	}
	h.stirred = h.elapsed
	h.update()
}

// wait lets time pass. Readings are a second apart around anything that happens, and sparser between.
func (h *host) wait(span time.Duration) {
	for end := h.elapsed + span; h.elapsed < end && h.faults == nil; {
		tick := min(max(h.poll/8, time.Second), 16*time.Second)
		if h.elapsed-h.stirred < 8*time.Second || h.due-h.mono <= time.Second {
			tick = time.Second
		}
		if h.due-h.mono > time.Second {
			tick = min(tick, max(h.due-h.mono-time.Second, time.Second/2))
		}
		tick = min(tick, end-h.elapsed)
		h.run(tick)
		if h.unseen != 0 {
			h.unseen += scaled(tick, h.drift).Abs()
		}
		if h.mono >= h.due {
			before, smoothing := h.wall, h.smoothing
			missed := h.wall+h.pending-h.measured > 2*h.poll+time.Second
			h.measure()
			if missed && h.cause == Following { // smoothtime hides how far it has drifted with no server
				h.unseen += (h.smoothing - smoothing).Abs()
			}
			if h.wall != before {
				h.stirred = h.elapsed
			}
		}
		h.update()
	}
}

// step is somebody else's. Replies are checked before xdpntp has heard of it.
func (h *host) step(by time.Duration) {
	h.stepped(by)
	h.stirred = h.elapsed
	h.check()
}

func (h *host) update() {
	if !h.stopped && !nearLeap(&h.machine.state, h.instant().TAI) {
		o := &observation{now: h.instant(), raw: h.raw, trust: h.trust}
		if h.kernelLeaps && h.leapAt != 0 {
			o.kernel.Leap = ntp.LeapInsert
		}
		if h.machine.wantsUpstreams(h.raw) {
			o.upstreams = h.listServers()
		}
		if address := h.machine.nextWitness(h.raw); address != "" {
			o.answer = h.askWitness(address)
		}
		if !h.cutOff && !h.exited {
			h.previous = h.read(&h.previous)
			o.reading = new(h.previous)
		}
		h.countDecisions(o)
		h.cause = h.machine.observe(o)
		if o.reading != nil && o.reading.synchronised() {
			h.lastGood = h.elapsed
		}
	}
	h.check()
}

const daemonsServers = 4

func (h *host) listServers() *upstreams {
	u := &upstreams{alone: h.habits == localClock, measuresEvery: h.poll}
	for i := range byte(daemonsServers) {
		if h.witnessed && !u.alone {
			u.servers = append(u.servers, fmt.Sprint((h.server+i)%daemonsServers))
		}
	}
	return u
}

func (h *host) askWitness(address string) *answer {
	if h.lastQuery != 0 && h.raw-h.lastQuery < 2*time.Second {
		h.fault("two queries to the witness within", h.raw-h.lastQuery)
	}
	h.queries++
	h.lastQuery = h.raw
	if h.offline || address < fmt.Sprint(h.unwilling) {
		return &answer{address: address}
	}
	h.lastWord = h.raw
	a := &answer{address: address, offset: h.utc - h.wall + h.eitherWay(h.upTo(jitter)), delay: pathDelay, usable: true}
	h.queued = h.busy && !h.queued && h.oneIn(2)
	if h.queued {
		queue := h.upTo(200 * time.Millisecond)
		a.delay += queue
		a.offset += h.eitherWay(queue / 2)
	}
	return a
}

// check holds a reply made now to the bound in docs/architecture.md.
func (h *host) check() {
	state, now := &h.machine.state, h.instant()
	if state.Check(now.TAI, now.Mono) != ntp.NoFault {
		state.Ended = 1 // as the program notes, at the next request
	}
	if state.Check(now.TAI, now.Mono) != ntp.NoFault || !state.Synchronised(now.TAI) {
		h.lastSilent = h.elapsed
		h.checkAvailability()
		return
	}
	wrongBy := state.Time(now.TAI).Sub(timestampOf(h.utc)).Abs()
	distance := ntp.Timestamp(state.RootDelay/2 + state.DispersionAt(now.TAI)).Sub(0)
	if wrongBy > 10*time.Millisecond+distance+h.unseen {
		h.fault("a synchronised reply's error, and its root distance:", wrongBy, distance)
	}
	if h.cause == Confirmed && h.raw-h.lastWord > 130*time.Second {
		h.fault("serving on the witness's word after", h.raw-h.lastWord)
	}
	if !h.stopped && h.cause.Condition() == Synchronised && h.ahead().Abs() < 2*jitter && h.drift == 0 {
		h.unseen = 0
	}
}

// checkAvailability fails an ordinary day on which there is no synchronised reply, and could be.
func (h *host) checkAvailability() {
	// Its own step ends a state too. Until xdpntp has read it again, the daemon answers for itself.
	ownStep := h.steppedAt > h.lastGood
	// Only chronyd shows which steps are its own. TestSimulatedHistories has the recovery from another daemon's.
	mistaken := !h.habits.isChronyd() && h.steppedAt != 0 && h.machine.Suspicion.Active
	if h.ordinary && h.lastGood != 0 && h.elapsed-h.lastGood < h.holdover-time.Second && !ownStep && !mistaken {
		h.fault("no synchronised reply, so long after a good reading:", h.elapsed-h.lastGood)
	}
}
