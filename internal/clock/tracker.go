package clock

import (
	"context"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
)

const (
	// pollInterval bounds how long a change in chronyd's correction, or in the
	// TAI offset, goes unseen.
	pollInterval  = 250 * time.Millisecond
	retryInterval = time.Second
	answerTimeout = 500 * time.Millisecond
)

// Options says how to follow a source.
type Options struct {
	Holdover time.Duration
	// OwnPort is where our own UDP socket listens, or 0.
	OwnPort uint16
	// PreferUDP puts chronyd's UDP port before its Unix socket, by which the clock can be stepped.
	PreferUDP bool
	// Confirm is a value of --confirm-steps. If it is empty, nobody is asked.
	Confirm string
	// Store may be nil.
	Store Store
}

// Store keeps the machine's memory from one process to the next.
type Store interface {
	// Load returns what was saved, or nil.
	Load() []byte
	// Save keeps a memory. If that is of a suspicion, it must outlive every attachment.
	Save(memory []byte, suspect bool)
	// Trusted returns the operator's last word, or nil.
	Trusted() *Trust
}

// Tracker feeds the machine from a source, the kernel and the witness.
type Tracker struct {
	source  source
	options Options
	log     *slog.Logger
	machine *machine

	// last is the state that Update last returned, or that was inherited.
	last    *ntp.Clock
	updated sysclock.Instant
	due     time.Time
	// lastCondition and lastWarning are as they were logged.
	lastCondition, lastWarning string
	// These are for any goroutine.
	trust   atomic.Pointer[Trust]
	problem atomic.Pointer[string]
	wait    atomic.Int64
}

// NewTracker follows a source.
func NewTracker(spec Spec, options Options, log *slog.Logger) *Tracker {
	return &Tracker{source: spec.open(options), options: options, log: log, machine: newMachine(options.Holdover)}
}

// Inherit takes over from an earlier process, before the first Update. It recalls
// any suspicion, and holds over from a published state should the daemon be away.
func (t *Tracker) Inherit(state *ntp.Clock) {
	if t.options.Store != nil {
		t.machine.decode(t.options.Store.Load())
	}
	t.last = state
	now, name := sysclock.Now(), string(state.Source[:])
	if !state.Synchronised(now.TAI) || !strings.HasPrefix(name, kindChrony) && !strings.HasPrefix(name, kindNTP) {
		return
	}
	t.machine.held.inherited = state
	if s, ok := t.source.(*search); ok {
		s.heard = time.Now().Add(-(now.Mono - ntp.TAI(state.MeasuredTaiNs).Sub(ntp.TAI(state.TaiMinusMonoNs))))
	}
}

// Reconfigure changes the source or the options, and keeps what is known of the
// clock. The tracker must not be running.
func (t *Tracker) Reconfigure(spec Spec, options Options) {
	heard := time.Time{}
	if s, ok := t.source.(*search); ok {
		heard = s.heard
	} else if t.machine.held.reading != nil {
		heard = time.Now()
	}
	t.source.close()
	t.source, t.options = spec.open(options), options
	t.machine.holdover = options.Holdover
	t.machine.witness.startOver()
	if s, ok := t.source.(*search); ok {
		s.heard = heard
	}
}

// TrustNow returns the operator's word that the time is right, as of now.
func TrustNow() Trust { return Trust{TAIMinusMono: sysclock.Now().TAIMinusMono(), Raw: sysclock.Raw()} }

// Trust ends any suspicion at the next reading.
func (t *Tracker) Trust() { t.trust.Store(new(TrustNow())) }

// Problem says why the last state is not synchronised or is held over, or "".
func (t *Tracker) Problem() string {
	if problem := t.problem.Load(); problem != nil {
		return *problem
	}
	return ""
}

// ExpectedWait says how long a suspicion will last at least if no witness ends it, or is 0.
func (t *Tracker) ExpectedWait() time.Duration { return time.Duration(t.wait.Load()) }

// Close releases the source.
func (t *Tracker) Close() { t.source.close() }

// Run publishes a state whenever there is a new one, until the context ends.
func (t *Tracker) Run(ctx context.Context, publish func(*ntp.Clock)) error {
	steps, err := sysclock.Steps(ctx)
	if err != nil {
		return err
	}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-steps:
			t.due = time.Time{}
		case <-timer.C:
		}
		if time.Until(t.due) <= 0 || sysclock.Now().SteppedSince(t.updated) {
			state := t.Update(ctx)
			if ctx.Err() == nil {
				publish(state)
			}
		}
		timer.Reset(min(time.Until(t.due), pollInterval))
	}
}

// Settle is Update for a process that will not run on: it gives a witness the few seconds that it needs.
func (t *Tracker) Settle(ctx context.Context) *ntp.Clock {
	m := t.machine
	m.unattended = true
	deadline := time.Now().Add(5 * witnessSpacing)
	state := t.Update(ctx)
	for Cause(state.Cause) == Stepped && time.Now().Before(deadline) && ctx.Err() == nil {
		if !m.wantsUpstreams(sysclock.Raw()) && (!m.wantsEvidence() || len(m.witness.servers) == 0) {
			break
		}
		time.Sleep(min(time.Until(t.due), pollInterval))
		state = t.Update(ctx)
	}
	return state
}

// Update reads the source and returns the state to serve from.
func (t *Tracker) Update(ctx context.Context) *ntp.Clock {
	next := pollInterval
	t.updated = sysclock.Now()
	if !nearLeap(&t.machine.state, t.updated.TAI) {
		next = t.refresh(ctx)
	}
	// However short the holdover, it must not run out while the source answers.
	t.due = time.Now().Add(min(next, t.options.Holdover/3))
	state := new(t.machine.state)
	state.Continue(t.last, sysclock.Now().Mono)
	t.last = state
	return state
}

func (t *Tracker) refresh(ctx context.Context) (next time.Duration) {
	o, err := t.look(ctx)
	if ctx.Err() != nil {
		return retryInterval
	}
	wasSuspect := t.machine.Suspicion.Active
	cause := t.machine.observe(o)
	if t.options.Store != nil && o.reading != nil && (o.reading.source != kindLocal || wasSuspect) {
		t.options.Store.Save(t.machine.encode(), t.machine.Suspicion.Active)
	}
	t.report(cause, o.reading, err)
	if o.reading == nil {
		return retryInterval
	}
	return min(o.reading.next, unsynchronisedLifetime/3)
}

// look gathers an observation. The error says why it has no reading.
func (t *Tracker) look(ctx context.Context) (*observation, error) {
	o := &observation{trust: t.trust.Load()}
	asked := sysclock.Now()
	if t.machine.wantsUpstreams(sysclock.Raw()) {
		o.upstreams = t.listWitnesses(ctx)
	}
	if address := t.machine.nextWitness(sysclock.Raw()); address != "" {
		o.answer = ask(ctx, address)
	}
	r, err := t.source.read(ctx)
	// A step during the reading leaves it unclear which side it describes.
	for range 3 {
		if err != nil || !sysclock.Now().SteppedSince(r.at) {
			break
		}
		r, err = t.source.read(ctx)
	}
	o.kernel, _ = sysclock.ReadDiscipline() // where that is not allowed, no leap second is known to be the kernel's
	o.now, o.raw = sysclock.Now(), sysclock.Raw()
	if o.answer != nil && o.now.SteppedSince(asked) {
		o.answer.usable = false
	}
	if t.options.Store != nil {
		if stored := t.options.Store.Trusted(); stored != nil && (o.trust == nil || stored.Raw > o.trust.Raw) {
			o.trust = stored
		}
	}
	if err == nil {
		r.raw = o.raw - (o.now.Mono - r.at.Mono)
		o.reading = &r
	}
	return o, err
}
