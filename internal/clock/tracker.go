package clock

import (
	"context"
	"log/slog"
	"strings"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sysclock"
)

const (
	// pollInterval bounds how long a change in chronyd's correction, or in the
	// TAI offset, goes unseen.
	pollInterval  = 250 * time.Millisecond
	retryInterval = time.Second
	answerTimeout = 500 * time.Millisecond
)

// Tracker keeps a clock state up to date from a source.
type Tracker struct {
	source   source
	holdover time.Duration
	log      *slog.Logger

	state ntp.Clock
	// good is the last reading, if it was synchronised, and goodLeap the
	// kernel's leap second at the time. They serve while the source is away.
	good      *reading
	goodLeap  ntp.Leap
	inherited *ntp.Clock
	lost      bool
	// believed is good, kept even past a step while the source was away.
	believed *reading
	doubt    doubt

	updated         sysclock.Instant
	due             time.Time
	logged, problem string
}

// NewTracker follows a source. ownPort is where our own UDP socket listens, or 0.
func NewTracker(spec Spec, holdover time.Duration, ownPort uint16, log *slog.Logger) *Tracker {
	return &Tracker{source: spec.open(ownPort, holdover), holdover: holdover, log: log, state: ntp.Clock{LeapTaiNs: never}}
}

// Inherit has the tracker hold over from a state that an earlier process
// published from a daemon, should that daemon be away just now.
func (t *Tracker) Inherit(state *ntp.Clock) {
	now, name := sysclock.Now(), string(state.Source[:])
	if t.updated.TAI != 0 || !usable(state, now) || !strings.HasPrefix(name, kindChrony) && !strings.HasPrefix(name, kindNTP) {
		return
	}
	t.inherited = state
	if s, ok := t.source.(*search); ok {
		s.heard = time.Now().Add(-now.TAI.Sub(ntp.TAI(state.MeasuredTaiNs)))
	}
}

func usable(state *ntp.Clock, now sysclock.Instant) bool {
	return state != nil && state.Check(now.TAI, now.Mono) == bpf.None && state.Synchronised(now.TAI)
}

// SetHoldover counts from the last good reading. The tracker must not be running.
func (t *Tracker) SetHoldover(holdover time.Duration) {
	t.holdover = holdover
	if s, ok := t.source.(*search); ok {
		s.holdover = holdover
	}
}

// Problem says why the last state is not synchronised or is held over, or "".
func (t *Tracker) Problem() string { return t.problem }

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
			if state := t.Update(ctx); ctx.Err() == nil {
				publish(state)
			}
		}
		timer.Reset(min(time.Until(t.due), pollInterval))
	}
}

// Update reads the source and returns the state to serve from.
func (t *Tracker) Update(ctx context.Context) *ntp.Clock {
	next := pollInterval
	if t.updated = sysclock.Now(); !nearLeap(&t.state, t.updated.TAI) {
		next = t.refresh(ctx)
	}
	// However short the holdover, it must not run out while the source answers.
	t.due = time.Now().Add(min(next, t.holdover/3))
	state := t.state
	return &state
}

func (t *Tracker) refresh(ctx context.Context) (next time.Duration) {
	r, err := t.source.read(ctx)
	// A step during the reading leaves it unclear which side it describes.
	for range 3 {
		if err != nil || !sysclock.Now().SteppedSince(r.at) {
			break
		}
		r, err = t.source.read(ctx)
	}
	if ctx.Err() != nil {
		return retryInterval
	}
	if err != nil {
		t.holdOver(err)
		return retryInterval
	}

	// Where adjtimex is not allowed, no leap second is known to be the kernel's.
	discipline, _ := sysclock.ReadDiscipline()
	if discipline.Leaping {
		r.leap, r.problem = ntp.LeapUnsynchronised, "the kernel is making a leap second"
	}
	previous := t.believed
	if r.at.TAI.Sub(ntp.TAI(t.state.LeapTaiNs)).Abs() < time.Minute {
		previous = nil // the daemon may have stepped for the leap second
	}
	if r.raw = sysclock.Raw() - (sysclock.Now().Mono - r.at.Mono); t.doubt.check(previous, &r, t.holdover) {
		r.leap, r.problem = ntp.LeapUnsynchronised, "the clock was stepped, and the source has not noticed"
	}
	t.state, t.good, t.believed, t.inherited, t.lost = newState(&r, discipline.Leap, t.holdover), nil, nil, nil, false
	if r.synchronised() {
		t.good, t.believed, t.goodLeap = &r, &r, discipline.Leap
		t.report(slog.LevelInfo, "serving synchronised time", slog.String("source", r.source))
	} else {
		t.report(slog.LevelWarn, "replying as unsynchronised", slog.String("reason", r.problem))
	}
	return min(r.next, unsynchronisedLifetime/3)
}

// holdOver goes on from the last good reading for as long as that holds.
func (t *Tracker) holdOver(cause error) {
	now, reason := sysclock.Now(), cause.Error()
	const holding = "the source is gone; holding over from its last reading"
	if usable(t.inherited, now) && now.TAI.Sub(ntp.TAI(t.inherited.MeasuredTaiNs)) < t.holdover {
		t.state = *t.inherited
		t.report(slog.LevelWarn, holding, slog.String("reason", reason))
		return
	}
	t.inherited = nil // even if a step is undone
	if t.good != nil {
		if !t.lost {
			t.good.endSlew(now)
		}
		t.lost = true
		held := t.good.followTAIOffset(now)
		t.state = newState(t.good, t.goodLeap, t.holdover)
		switch {
		case !held:
			reason += "; the clock has been stepped since"
		case uint64(now.TAI) >= t.state.ExpiresTaiNs:
			reason += "; the holdover has run out"
		default:
			t.report(slog.LevelWarn, holding, slog.String("reason", reason))
			return
		}
	}
	t.state, t.good = Unsynchronised(now), nil
	t.report(slog.LevelWarn, "replying as unsynchronised", slog.String("reason", reason))
}

// endSlew stops the predicted slew where the daemon was last heard: one that
// exits stops slewing. If it was only cut off from us it goes on, so what was
// left of the slew is uncertain.
func (r *reading) endSlew(now sysclock.Instant) {
	slewed := min(r.slewFor, now.Mono-r.at.Mono, r.next/2)
	r.rootDispersion += seconds((r.slewFor - slewed).Seconds() * r.slewRate).Abs()
	r.slewFor = slewed
}

// followTAIOffset moves the reading along with a new TAI offset, which steps
// TAI but not the system clock. It reports false after any other step.
func (r *reading) followTAIOffset(now sysclock.Instant) bool {
	if now.SteppedSince(r.at) {
		r.at.TAI, r.at.TAIOffset = r.at.TAI.Add(now.TAIOffset-r.at.TAIOffset), now.TAIOffset
	}
	return !now.SteppedSince(r.at)
}

// report logs a change of condition, once.
func (t *Tracker) report(level slog.Level, message string, detail slog.Attr) {
	if t.problem = ""; level > slog.LevelInfo {
		t.problem = detail.Value.String()
	}
	if line := message + detail.Value.String(); line != t.logged {
		t.logged = line
		t.log.LogAttrs(context.Background(), level, message, detail)
	}
}
