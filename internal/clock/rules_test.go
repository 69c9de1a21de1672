package clock

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
)

var (
	proofs = map[string]func(*evidence) bool{
		"operatorTrusts": (*evidence).operatorTrusts, "undone": (*evidence).undone, "settled": (*evidence).settled,
		"startedAfresh": (*evidence).startedAfresh, "longConfirmed": (*evidence).longConfirmed,
		"kernelVouches": (*evidence).kernelVouches, "hasOnlyItsOwnClock": (*evidence).hasOnlyItsOwnClock,
	}
	objections = map[string]func(*evidence) bool{"smoothedOver": (*evidence).smoothedOver, "stillContradicted": (*evidence).stillContradicted}
)

func holding(rules map[string]func(*evidence) bool, e *evidence) (names []string) {
	for name, holds := range rules {
		if holds(e) {
			names = append(names, name)
		}
	}
	return names
}

// countDecisions looks, on a copy of the machine, for a rule without which an observation would end otherwise.
func (h *host) countDecisions(o *observation) {
	if o.reading == nil || !o.reading.synchronised() {
		return
	}
	c := change{before: h.machine.Last, after: markOf(o.reading)}
	if !h.machine.Suspicion.Active && !c.stepped() && !c.measured() {
		return
	}
	m := *h.machine
	m.witness.servers = slices.Clone(m.witness.servers)
	m.learn(o)
	e := &evidence{memory: &m.memory, witness: &m.witness, trust: o.trust}
	alarmed := m.Suspicion.Active && !h.machine.Suspicion.Active
	if alarmed && !c.stepped() {
		h.decided["hiddenStep"]++
	}
	if alarmed && c.correctedUnwatched() {
		h.decided["correctedUnwatched"]++
	}
	if !m.Suspicion.Active {
		return
	}
	pro, contra := holding(proofs, e), holding(objections, e)
	if len(pro) == 1 && e.endsSuspicion() {
		h.decided[pro[0]]++
	}
	if len(pro) > 0 && len(contra) == 1 && !e.endsSuspicion() {
		h.decided[contra[0]]++
	}
}

func checkEveryRuleDecides(t *testing.T, decided map[string]int) {
	names := []string{"hiddenStep", "correctedUnwatched"}
	for _, rules := range []map[string]func(*evidence) bool{proofs, objections} {
		for name := range rules {
			names = append(names, name)
		}
	}
	for _, name := range names {
		if decided[name] == 0 {
			t.Errorf("no history needs %s", name)
		}
	}
	t.Logf("each rule alone has decided so often: %v", decided)
}

// story feeds a machine one reading a second.
type story struct {
	*machine
	r reading
}

func newStory() *story {
	s := &story{machine: newMachine(time.Hour)}
	s.r = reading{at: instantAt("2027-03-01 00:00:00"), raw: time.Hour, stratum: 2, referenceID: 1, measurement: 1, lastCorrection: 30 * time.Millisecond}
	s.next(nil)
	return s
}

// next lists one server when asked to, and has that give an answer, if there is one.
func (s *story) next(a *answer) Cause {
	s.r.at, s.r.raw = later(s.r.at, time.Second), s.r.raw+time.Second
	o := &observation{now: s.r.at, raw: s.r.raw, reading: new(s.r)}
	if s.wantsUpstreams(o.raw) {
		o.upstreams = &upstreams{servers: []string{s.r.referenceID.Text(2)}, measuresEvery: 1024 * time.Second}
	}
	if address := s.nextWitness(o.raw); address != "" && a != nil {
		a.address, o.answer = address, a
	}
	return s.observe(o)
}

func (s *story) step(by time.Duration) { s.r.at.TAI = s.r.at.TAI.Add(by) }

func TestTheAlarmIsAtTenMilliseconds(t *testing.T) {
	for _, size := range []time.Duration{50 * time.Microsecond, 400 * time.Microsecond, -time.Millisecond, 9 * time.Millisecond} {
		s := newStory()
		for sum := size; sum.Abs() < 20*time.Millisecond; sum += size {
			s.step(size)
			cause := s.next(nil)
			if (cause == Stepped) != (sum.Abs() > 10*time.Millisecond) {
				t.Fatalf("after %s in steps of %s: %s", sum, size, cause.Name())
			}
		}
	}
}

func TestAReferenceTimeThatIsOnlyAdjustedIsNoMeasurement(t *testing.T) {
	for _, moved := range []uint64{4, uint64(ntp.Second)} { // by makestep, and by doffset
		s := newStory()
		s.r.measurement += moved
		if cause := s.next(nil); cause != Following {
			t.Errorf("after %d: %s", moved, cause.Name())
		}
	}
}

func TestAnotherServerIsAskedAtOnce(t *testing.T) {
	s := newStory()
	s.step(time.Second)
	for range 5 {
		s.next(&answer{usable: true, offset: -time.Second})
	}
	contradicted := s.next(nil)
	s.r.referenceID++
	var cause Cause
	for range 6 {
		cause = s.next(&answer{usable: true})
	}
	if contradicted != Contradicted || cause != Confirmed {
		t.Errorf("%s, and then %s", contradicted.Name(), cause.Name())
	}
}

func TestTheExpectedWait(t *testing.T) {
	s := newStory()
	s.step(time.Second)
	s.next(nil)
	s.r.measurement, s.r.lastCorrection = 2, time.Microsecond
	s.next(nil)
	if wait := s.expectedWait(); wait != 7*1024*time.Second {
		t.Errorf("after one measurement, %s", wait)
	}
}

// The fields of the last release's memory, as it stored them.
func TestAnEarlierMemoryOpens(t *testing.T) {
	earlier := struct {
		Last      mark
		Suspicion suspicion
	}{mark{At: sysclock.Instant{Mono: 5}, Basis: byKernel}, suspicion{Active: true, CalmSpan: 7}}
	stored, err := binary.Append(nil, binary.LittleEndian, earlier)
	var m memory
	m.decode(append(stored, make([]byte, MemorySize-len(stored))...))
	if err != nil || len(stored) != 121 || m != (memory{Last: earlier.Last, Suspicion: earlier.Suspicion}) {
		t.Errorf("%d bytes give %+v: %v", len(stored), m, err)
	}
}

func TestAContradictionEndsOnceItsWitnessIsNoLongerListed(t *testing.T) {
	s := newStory()
	s.step(time.Second)
	for range 5 {
		s.next(&answer{usable: true, offset: -time.Second})
	}
	s.r.offset, s.r.lastCorrection = -time.Second, -time.Second
	var cause Cause
	for second := range 3600 {
		s.r.at, s.r.raw = later(s.r.at, time.Second), s.r.raw+time.Second
		if second%16 == 0 {
			s.r.measurement++
		}
		o := &observation{now: s.r.at, raw: s.r.raw, reading: new(s.r)}
		if s.wantsUpstreams(o.raw) {
			o.upstreams = new(upstreams)
		}
		cause = s.observe(o)
		s.r.lastCorrection = time.Duration(1 + second%7)
	}
	if cause != Following {
		t.Errorf("an hour later, the cause is %s", cause.Name())
	}
}
