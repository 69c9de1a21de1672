package clock

import (
	"net/netip"
	"time"
)

const (
	// The witness gets a burst of queries some seconds apart, as ntpd's iburst
	// sends, and over time no more than one in witnessInterval.
	witnessBurst    = 8
	witnessSpacing  = 2 * time.Second
	witnessInterval = 32 * time.Second
	// witnessPatience is the longest wait for a server that is silent, or has disagreed.
	witnessPatience = 1024 * time.Second

	// An answer that agrees holds until the source has moved so far against the
	// oscillator, or for so long. The witness is asked again half way.
	confirmedDrift = 10 * time.Millisecond
	confirmedFor   = 128 * time.Second
)

// witness is the time daemon's own upstream server, which we ask while the clock
// is suspect. It can only make us believe what that daemon already serves.
type witness struct {
	// upstream is the last server that the source followed.
	upstream netip.Addr
	// refuses is one that has told us to stop.
	refuses netip.Addr

	// answered is the source as it was at the last answer, and miss how far behind the witness it was.
	answered   mark
	miss       time.Duration
	agreements int
	// queued is how much longer the last answer took than the quickest.
	queued, quickest time.Duration
	// confirms has been so since confirmedAt. contradicts means that the miss is certain.
	confirms, contradicts bool
	confirmedAt           time.Duration

	// These are readings of the oscillator: when the next query may go, and when a whole burst may again.
	quietUntil, restedAt time.Duration
	silences             int
}

// answer is the result of a query.
type answer struct {
	// offset is the witness's time less the system clock's.
	offset, delay time.Duration
	// usable means that a synchronised reply came. A kiss asks for a rest, or with refused, for no more queries.
	usable, kissed, refused bool
}

func (w *witness) follow(r *reading) {
	if r.upstream.IsValid() && r.upstream != w.upstream {
		w.upstream, w.silences, w.quickest = r.upstream, 0, 0
	}
}

// forget drops what the witness has said, but not how much it has been asked.
func (w *witness) forget() {
	w.answered, w.agreements, w.confirms, w.contradicts = mark{}, 0, false, false
}

// due reports whether to ask now. last is the source's last reading.
func (w *witness) due(last *mark, raw time.Duration) bool {
	switch {
	case raw < w.quietUntil, raw < w.restedAt-(witnessBurst-1)*witnessInterval:
		return false
	case w.confirms:
		return w.staleness(last) > 0.5
	case w.contradicts:
		return last.Raw-w.answered.Raw > witnessPatience || w.mayAgree(last)
	}
	return true
}

// mayAgree reports whether the source has moved by about as much as it was behind the witness.
func (w *witness) mayAgree(source *mark) bool {
	reach := tolerance + w.queued/2 + seconds((source.Raw-w.answered.Raw).Seconds()*oscillatorError)
	return (w.miss - source.movedSince(&w.answered)).Abs() <= reach
}

// asked notes a query, whatever came of it.
func (w *witness) asked(a *answer, raw time.Duration) {
	w.restedAt = max(w.restedAt, raw) + witnessInterval
	w.silences++
	if a.usable {
		w.silences = 0
	}
	rest := min(witnessSpacing<<min(max(w.silences-1, 0), 10), witnessPatience)
	if a.kissed {
		rest = witnessPatience
	}
	if a.refused {
		w.refuses = w.upstream
	}
	w.quietUntil = raw + rest
}

// hear takes an answer that came just before a reading of the source.
func (w *witness) hear(a *answer, source *mark, needed int) {
	if !a.usable {
		return
	}
	if w.quickest == 0 || a.delay < w.quickest {
		w.quickest = a.delay
	}
	miss := a.offset - source.Offset
	agrees, contradicts := miss.Abs() <= tolerance, miss.Abs() > tolerance+a.delay/2
	if !agrees && !contradicts { // a queue on the path may be to blame
		w.agreements = 0
		return
	}
	w.answered, w.miss, w.queued, w.contradicts = *source, miss, a.delay-w.quickest, contradicts
	if contradicts {
		w.agreements, w.confirms = 0, false
		return
	}
	w.agreements++
	if !w.confirms && w.agreements >= needed {
		w.confirms, w.confirmedAt = true, source.Raw
	}
}

// staleness is 0 at the last answer, and passes 1 when that no longer holds.
func (w *witness) staleness(source *mark) float64 {
	drift := source.movedSince(&w.answered).Abs()
	return max(drift.Seconds()/confirmedDrift.Seconds(), (source.Raw-w.answered.Raw).Seconds()/confirmedFor.Seconds())
}

// qualify makes a reading that rests on the witness say how far out it may be, and last no longer than the answer.
func (w *witness) qualify(r *reading) {
	source := markOf(r)
	r.rootDispersion += w.miss.Abs() + w.queued/2 + source.movedSince(&w.answered).Abs()
	left := max(confirmedFor-(r.raw-w.answered.Raw), time.Second)
	if r.lifetime == 0 || left < r.lifetime {
		r.lifetime = left
	}
}
