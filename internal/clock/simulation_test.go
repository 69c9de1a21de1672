package clock

import (
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

const (
	// atOnce and soon are the times promised for a recovery that needs no poll, without and with the witness.
	atOnce = 5 * time.Second
	soon   = 30 * time.Second
)

var seed = flag.Uint64("histories.seed", 9769, "the seed of the simulated histories")

// histories is how many are simulated.
func histories() uint64 {
	if testing.Short() {
		return 2000
	}
	return 10000
}

// An event returns how soon service must be back if nothing else happens, or 0 for no promise.
type event struct {
	name   string
	happen func(h *host, size time.Duration) (promised time.Duration)
}

var events = []event{
	{"wrong step", wrongStep}, {"step while stopped", stepWhileStopped}, {"step undone", stepUndone},
	{"pause, mended", mendedPause}, {"pause, mended, trusted", trustedStep}, {"pause", pause}, {"step, refused", refusedStep},
	{"run of steps", runOfSteps}, {"step, then local", stepThenLocal}, {"step, then another server", stepThenAnotherServer},
	{"suspend", suspend}, {"slew", foreignSlew}, {"daemon restarts", daemonRestarts}, {"daemon replaced", daemonReplaced},
}

func wrongStep(h *host, size time.Duration) time.Duration {
	h.step(h.eitherWay(size))
	switch {
	case h.habits == localClock, h.habits == timesyncd:
		return atOnce
	case !h.synchronised && h.habits != chronydSmoothing:
		return 2*h.poll + atOnce
	}
	return 0
}

// stepWhileStopped may be over, and mended, before xdpntp starts again.
func stepWhileStopped(h *host, size time.Duration) time.Duration {
	h.stopped = true
	h.step(h.eitherWay(min(size, h.upTo(3*time.Second))))
	h.wait(h.upTo(2 * h.poll))
	h.restart()
	return 0
}

// refusedStep has the daemon reject its server's word for longer than it takes to look settled.
// A real chronyd then reports no measurement.
func refusedStep(h *host, size time.Duration) time.Duration {
	wrongStep(h, size)
	h.refuses = 12
	h.wait(13 * h.poll)
	return 0
}

// runOfSteps are each too small for an alarm.
func runOfSteps(h *host, _ time.Duration) time.Duration {
	size, gap := h.eitherWay(seconds(math.Exp(h.between(math.Log(0.0002), math.Log(0.010))))), h.upTo(h.poll)
	for range 2 + h.IntN(60) {
		h.step(size)
		h.update()
		h.wait(gap / time.Duration(1+h.IntN(16)))
	}
	return 0
}

func stepThenLocal(h *host, size time.Duration) time.Duration {
	wrongStep(h, size)
	h.update()
	h.wait(h.upTo(h.poll))
	h.habits, h.utc = localClock, h.wall
	h.start()
	h.machine.witness.startOver()
	h.update()
	return h.poll + atOnce
}

func stepThenAnotherServer(h *host, size time.Duration) time.Duration {
	wrongStep(h, size)
	h.wait(h.upTo(2 * h.poll))
	h.server = (h.server + 1) % daemonsServers
	return 0
}

func stepUndone(h *host, size time.Duration) time.Duration {
	size = h.eitherWay(size)
	due := h.due
	h.step(size)
	h.update()
	h.wait(min(h.upTo(10*time.Second), max(due-h.mono-time.Second, 0)))
	h.step(-size)
	if h.synchronised && h.due == due {
		return atOnce
	}
	return 0
}

func pause(h *host, size time.Duration) time.Duration {
	h.passUnseen(size)
	h.unseen += size
	if h.habits == localClock {
		h.utc = h.wall
	}
	if (h.habits == chronyd || h.habits == chronydMakestep) && size < h.poll/4000 {
		return atOnce // its own corrections stop nothing, unless they upset its frequency
	}
	return 0
}

// mendedPause is a guest agent's step.
func mendedPause(h *host, size time.Duration) time.Duration {
	unseen := h.unseen
	pause(h, size)
	h.step(size)
	h.unseen = unseen
	if h.witnessed && !h.busy && h.synchronised && size > tolerance {
		return soon
	}
	return 0
}

func trustedStep(h *host, size time.Duration) time.Duration {
	right := h.cause == Following && h.unseen == 0 && h.drift == 0 && h.ahead().Abs() < 2*jitter
	mendedPause(h, size)
	if !right || !h.synchronised {
		return 0
	}
	h.wait(time.Second)
	h.trust = &Trust{TAIMinusMono: h.instant().TAIMinusMono(), Raw: h.raw}
	return atOnce
}

// suspend ends with a step by the time asleep, as well as the host could measure that.
func suspend(h *host, size time.Duration) time.Duration {
	h.passUnseen(size + time.Second)
	step := size + h.upTo(2*time.Second)
	if step <= tolerance { // to the host, that is a pause which nobody has mended
		h.unseen += size + time.Second
	}
	h.step(step)
	return 0
}

func foreignSlew(h *host, size time.Duration) time.Duration {
	size = h.eitherWay(min(size, time.Second))
	h.unseen += size.Abs()
	h.pass(scaled(size.Abs(), 10), size)
	if h.habits == localClock {
		h.utc = h.wall
	}
	return 0
}

// daemonRestarts finds the clock a little out.
func daemonRestarts(h *host, size time.Duration) time.Duration {
	h.start()
	h.update()
	foreignSlew(h, size)
	h.due = h.mono + 6*time.Second
	if h.habits == chronydSmoothing {
		return 0
	}
	return 14*time.Second + atOnce
}

func daemonReplaced(h *host, size time.Duration) time.Duration {
	if h.habits == localClock {
		return 0
	}
	h.step(size)
	h.wait(time.Second)
	h.habits = timesyncd
	h.start()
	h.synchronised, h.wall = true, h.utc
	return atOnce
}

// leap is made by the kernel, or by the daemon with a step.
func leap(h *host, _ time.Duration) time.Duration {
	h.wait(h.leapAt - h.utc)
	h.leapAt = 0
	h.utc -= time.Second
	h.wall -= time.Second
	if h.kernelLeaps {
		h.taiOffset += time.Second
	}
	h.stirred = h.elapsed
	return atOnce
}

// interfere makes things worse.
func interfere(h *host) {
	h.wait(h.upTo(3 * h.poll))
	span := h.upTo(4*h.poll + 2*h.holdover)
	switch h.IntN(3) {
	case 0:
		h.stopped = true
		h.wait(span * time.Duration(h.IntN(2)))
		h.restart()
	case 1:
		h.cutOff = true
		h.wait(span)
		h.cutOff = false
	default:
		h.offline = true
		h.wait(span)
		h.offline = false
	}
}

// recoveries are the times from an event to lasting service, by event and daemon.
type recoveries map[string][]time.Duration

var midnight = time.Date(2027, time.January, 1, 0, 0, 0, 0, time.UTC)

func newHost(seed [2]uint64, decided map[string]int) *host {
	random := rand.New(rand.NewPCG(seed[0], seed[1]))
	return &host{
		daemon: &daemon{
			habits: allHabits[random.IntN(len(allHabits))], poll: time.Second << random.IntN(11), maxSlew: 1.0 / 12,
			world: newWorld(random, midnight.AddDate(0, 2, 0)),
		},
		decided: decided, holdover: []time.Duration{10 * time.Second, time.Hour}[random.IntN(2)],
		witnessed: random.IntN(3) != 0, unwilling: byte(random.IntN(daemonsServers)), busy: random.IntN(3) == 0,
	}
}

// live runs one history, and returns what went wrong in it.
func live(seed [2]uint64, decided map[string]int, times recoveries) string {
	h := newHost(seed, decided)
	poll := h.poll
	next := events[h.IntN(len(events))]
	if h.oneIn(12) {
		h.world, next = newWorld(h.Rand, midnight.Add(-2*poll-time.Minute)), event{"leap second", leap}
		h.leapAt, h.kernelLeaps = time.Duration(midnight.UnixNano()), h.oneIn(2)
	}
	story := fmt.Sprintf("%s at poll %s, holdover %s, witness %t", h.habits, poll, h.holdover, h.witnessed)
	h.start()
	h.restart()
	h.wait(10*time.Second + h.upTo(poll))

	for alone := true; h.faults == nil; alone = false {
		size := seconds(math.Exp(h.between(math.Log(0.001), math.Log(86400))))
		story += fmt.Sprintf("; %s of %s at %s", next.name, size, h.elapsed)
		name := fmt.Sprintf("%-24s %-20s witness %-5t", next.name, h.habits, h.witnessed)
		promised := next.happen(h, size)
		began := h.elapsed
		h.update()
		for h.oneIn(3) {
			interfere(h)
			alone = false
		}
		if h.oneIn(3) {
			h.wait(h.upTo(6 * poll))
			next = events[h.IntN(len(events))]
			continue
		}
		h.recover()
		took := max(h.lastSilent-began, 0)
		if alone && h.faults == nil {
			times[name] = append(times[name], took)
			h.keepPromises(next.name, took, promised)
		}
		break
	}
	if h.faults == nil {
		return ""
	}
	return fmt.Sprintf("history %d: %s\n%s", seed[1], story, h.faults[0])
}

// recover waits for the daemon to mend the time, with the help that an operator would give it.
func (h *host) recover() {
	for range 200 {
		h.wait(2*h.poll + 10*time.Second)
		switch {
		case h.exited:
			h.start()
		case h.cause == SmoothedStep:
			h.smoothing = 0
		case h.cause == Following && h.ahead().Abs() < 2*jitter:
			h.wait(h.poll)
			return
		}
	}
	if h.cause != Following {
		h.fault("service did not come back")
	}
}

func (h *host) keepPromises(event string, took, promised time.Duration) {
	if promised != 0 && took > promised {
		h.fault("service came back after, and was promised within:", took, promised)
	}
	if promised == soon && h.queries > 70 {
		h.fault(fmt.Sprintf("%d queries to the witness for a %s", h.queries, event))
	}
}

func TestSimulatedHistories(t *testing.T) {
	times, decided := recoveries{}, make(map[string]int)
	var failures []string
	for i := range histories() {
		if failure := live([2]uint64{*seed, i}, decided, times); failure != "" {
			failures = append(failures, failure)
		}
	}
	if failures != nil {
		t.Errorf("%d histories failed, such as\n%s", len(failures), strings.Join(failures[:min(len(failures), 12)], "\n"))
	}
	if !testing.Short() { // some rules decide only once in thousands
		checkEveryRuleDecides(t, decided)
	}
	var table strings.Builder
	for _, name := range slices.Sorted(maps.Keys(times)) {
		took := slices.Sorted(slices.Values(times[name]))
		fmt.Fprintf(&table, "\n%s %3d histories, median %8s, worst %8s", name, len(took), took[len(took)/2].Round(time.Second), took[len(took)-1].Round(time.Second))
	}
	t.Logf("recovery times, at polls of 1 to 1024 s:%s", &table)
}
