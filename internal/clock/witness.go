package clock

import (
	"net/netip"
	"slices"
	"time"

	"xdpntp/internal/protocol/ntp"
)

const (
	// The witnesses get a burst of queries some seconds apart, as ntpd's iburst
	// sends, and over time no more than one in witnessInterval.
	witnessBurst    = 8
	witnessSpacing  = 2 * time.Second
	witnessInterval = 32 * time.Second
	// witnessPatience is the longest wait for a server that is silent, or has disagreed.
	witnessPatience = 1024 * time.Second
	listInterval    = 16 * time.Second

	// A queue on the path can make one answer agree by chance.
	neededAgreements = 2
	// An answer that agrees holds until the source has moved so far against the
	// oscillator, or for so long. The witness is asked again half way.
	confirmedDrift = 10 * time.Millisecond
	confirmedFor   = 128 * time.Second
)

// upstreams is what a source says of where it gets its time.
type upstreams struct {
	// servers are those that it reaches, the one that it follows first. Each is HOST:PORT.
	servers []string
	// alone means that it reaches neither a server nor a reference clock.
	alone bool
	// measuresEvery is the time between two changes of its measurement, or 0 if that is not known.
	measuresEvery time.Duration
}

// witness is the word of the time daemon's own servers, which we ask while the clock
// is suspect. It can only make us believe what that daemon already serves.
type witness struct {
	servers       []server
	sourceIsAlone bool
	measuresEvery time.Duration
	// followed is what the source last followed.
	followed choice

	// answered is the source as it was at the last answer, and miss how far behind the witness it was.
	answered   mark
	miss       time.Duration
	agreements int
	// queued is how much longer the last answer took than its server's quickest.
	queued time.Duration
	// confirms has been so since confirmedAt. contradicts means that the miss is certain.
	confirms, contradicts bool
	confirmedAt           time.Duration
	// silent means that the last query got no answer, and outdated that the source has chosen another server since.
	silent, outdated bool

	// These are readings of the oscillator: when the next query may go, when a whole
	// burst may again, and when the servers are to be listed, which is 0 if that must come first.
	quietUntil, restedAt, listDue time.Duration
}

// choice tells one of a source's servers from another.
type choice struct {
	address netip.Addr
	id      ntp.ReferenceID
}

// server is one that may be asked.
type server struct {
	address              string
	silences             int
	quietUntil, quickest time.Duration
}

// answer is the result of a query.
type answer struct {
	address string
	// offset is the witness's time less the system clock's.
	offset, delay time.Duration
	// usable means that a synchronised reply came. A kiss asks for a rest, or with refused, for no more queries.
	usable, kissed, refused bool
}

func (w *witness) find(address string) *server {
	i := slices.IndexFunc(w.servers, func(s server) bool { return s.address == address })
	if i < 0 {
		return &server{address: address}
	}
	return &w.servers[i]
}

// list takes the source's servers, and keeps what is known of each.
func (w *witness) list(u *upstreams, raw time.Duration) {
	var servers []server
	for _, address := range u.servers {
		servers = append(servers, *w.find(address))
	}
	// A server's wish for a rest holds even if one listing has failed.
	for _, s := range w.servers {
		if s.quietUntil > raw && !slices.Contains(u.servers, s.address) {
			servers = append(servers, s)
		}
	}
	w.silent = w.silent || len(u.servers) == 0
	w.servers = servers
	w.sourceIsAlone, w.measuresEvery = u.alone, u.measuresEvery
	w.listDue = raw + listInterval
	if w.outdated && w.choose(raw) == "" {
		w.forget()
	}
}

// follow notices when the source has chosen another server. A contradiction then counts only until that one has been asked.
func (w *witness) follow(r *reading) {
	now := choice{r.upstream, r.referenceID}
	if r.upstream.IsValid() {
		now.id = 0 // smoothing changes it
	}
	if now != w.followed {
		w.followed = now
		w.listDue = 0
		w.outdated = w.contradicts
	}
}

// forget drops what the witness has said, but not how much it has been asked.
func (w *witness) forget() {
	w.answered, w.agreements = mark{}, 0
	w.confirms, w.contradicts, w.outdated = false, false, false
}

// startOver also has the servers listed anew.
func (w *witness) startOver() {
	w.forget()
	w.sourceIsAlone, w.listDue = false, 0
}

// next returns whom to ask now, or "". last is the source's last reading.
func (w *witness) next(last *mark, raw time.Duration) string {
	rested := raw >= w.quietUntil && raw >= w.restedAt-(witnessBurst-1)*witnessInterval
	if !rested || w.listDue == 0 || !w.due(last) {
		return ""
	}
	return w.choose(raw)
}

func (w *witness) due(last *mark) bool {
	switch {
	case w.confirms:
		return w.staleness(last) > 0.5
	case w.contradicts:
		return w.outdated || last.Raw-w.answered.Raw > witnessPatience || w.mayAgree(last)
	}
	return true
}

// choose returns the first of the servers that have been silent least, of those that may be asked.
func (w *witness) choose(raw time.Duration) string {
	var best *server
	for i, s := range w.servers {
		if raw >= s.quietUntil && (best == nil || s.silences < best.silences) {
			best = &w.servers[i]
		}
	}
	if best == nil {
		return ""
	}
	return best.address
}

// mayAgree reports whether the source has moved by about as much as it was behind the witness.
func (w *witness) mayAgree(source *mark) bool {
	reach := tolerance + w.queued/2 + seconds((source.Raw-w.answered.Raw).Seconds()*oscillatorError)
	return (w.miss - source.movedSince(&w.answered)).Abs() <= reach
}

// asked notes a query, whatever came of it.
func (w *witness) asked(a *answer, raw time.Duration) {
	if w.outdated {
		w.forget()
	}
	w.restedAt = max(w.restedAt, raw) + witnessInterval
	w.quietUntil, w.silent = raw+witnessSpacing, !a.usable
	s := w.find(a.address)
	if a.usable {
		s.silences = 0
		return
	}
	s.quietUntil = raw + min(witnessSpacing<<min(s.silences, 10), witnessPatience)
	s.silences++
	if a.kissed {
		s.quietUntil = raw + witnessPatience
	}
	if a.refused {
		s.quietUntil = never - 1
	}
}

// hear takes a reading of the source, and the answer that came just before it, which may be nil.
func (w *witness) hear(a *answer, source *mark) {
	if a != nil && a.usable {
		w.weigh(a, source)
	}
	if w.confirms && w.staleness(source) > 1 {
		w.forget()
	}
}

func (w *witness) weigh(a *answer, source *mark) {
	s := w.find(a.address)
	if s.quickest == 0 || a.delay < s.quickest {
		s.quickest = a.delay
	}
	miss := a.offset - source.Offset
	agrees, contradicts := miss.Abs() <= tolerance, miss.Abs() > tolerance+a.delay/2
	if !agrees && !contradicts { // a queue on the path may be to blame
		w.agreements = 0
		return
	}
	w.answered, w.miss = *source, miss
	w.queued = a.delay - s.quickest
	w.contradicts = contradicts
	if contradicts {
		w.agreements, w.confirms = 0, false
		return
	}
	w.agreements++
	if !w.confirms && w.agreements >= neededAgreements {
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
	age := r.raw - w.answered.Raw
	r.rootDispersion += w.miss.Abs() + w.queued/2 + source.movedSince(&w.answered).Abs() + seconds(age.Seconds()*oscillatorError)
	r.lastAtMost(max(confirmedFor-age, time.Second))
}
