package nts

import (
	"fmt"
	"os"
	"time"
)

// turn counts the rotations from the record's key to a time's. It is 0 before that key's.
func (r *record) turn(now time.Time) int64 {
	seconds := now.Unix() - r.Since.Unix()
	if now.Nanosecond() < r.Since.Nanosecond() {
		seconds--
	}
	return max(seconds/r.RotateSeconds, 0)
}

func (r *record) interval() time.Duration { return time.Duration(r.RotateSeconds) * time.Second }

// advanced returns the record of a later key.
func (r *record) advanced(turns int64) record {
	// A clock that is centuries out must not keep us here.
	const mostSteps = 1 << 22
	next := *r
	if turns <= 0 {
		return next
	}
	for range min(turns, mostSteps) {
		next.Secret = derive(next.Secret, "next")
	}
	next.ID += uint32(turns)
	next.Since = time.Unix(r.Since.Unix()+turns*r.RotateSeconds, int64(r.Since.Nanosecond())).UTC()
	return next
}

// doubt is a stretch of time for which the clock has been far from where the file would have it. There is no way
// back to an old key, so the file follows such a clock only once that has run on steadily for a long while.
type doubt struct {
	since, last time.Time
	// jumped means that the clock went there while we watched. Otherwise we may only have been down.
	jumped bool
}

// outlasted notes another reading of the clock, and reports whether the doubt is over.
func (d *doubt) outlasted(now time.Time, interval time.Duration) bool {
	// A host that is restarted every night must get there too.
	longest, patience := max(interval, time.Hour), time.Hour
	if d.jumped {
		patience = longest
	}
	// Round(0) leaves the monotonic reading out.
	byClock, elapsed := now.Round(0).Sub(d.last.Round(0)), now.Sub(d.last)
	steady := byClock >= 0 && byClock <= longest && (byClock-elapsed).Abs() < time.Minute
	if d.since.IsZero() || !steady {
		d.since = now
	}
	d.last = now
	return now.Sub(d.since) >= patience
}

// Inherit has a store go on from where another one of the same file was.
func (s *Store) Inherit(old *Store) {
	if old != nil && old.path == s.path && old.record.ID == s.record.ID && old.record.Since.Equal(s.record.Since) {
		s.doubt, s.oldest, s.latest = old.doubt, old.oldest, old.latest
	}
}

// Ring returns the keys for a time. The error, if any, is from storing a
// rotation; the ring is good all the same.
func (s *Store) Ring(now time.Time) (*Ring, error) {
	s.follow(now)
	var err error
	turn := s.oldest.turn(now)
	if s.ring != nil && s.ring.firstID == s.oldest.ID && s.ring.current == int(turn) && !s.unsaved {
		return s.ring, nil
	}
	if s.unsaved {
		err = s.write(os.Rename)
		s.unsaved = false // the next rotation tries again
	}
	s.ring = &Ring{firstID: s.oldest.ID, current: int(turn)}
	for secret := s.oldest.Secret; len(s.ring.keys) < int(turn)+2; secret = derive(secret, "next") {
		s.ring.keys = append(s.ring.keys, newCookieKey(secret))
	}
	return s.ring, err
}

// follow brings the oldest key up to a time, and the record too if that time is to be believed.
func (s *Store) follow(now time.Time) {
	s.now = now.Round(0)
	if s.oldest.Secret == nil || s.oldest.turn(now) < keptKeys {
		s.oldest = s.record
	}
	s.oldest = s.oldest.advanced(s.oldest.turn(now) - keptKeys)
	expired := s.record.turn(now) - keptKeys
	isEarly := s.record.Since.Sub(now) > s.record.interval()
	isLate := expired > 1 && expired*s.record.RotateSeconds > int64(time.Minute/time.Second)
	if !isLate && !isEarly {
		s.doubt = doubt{}
	} else {
		s.doubt.jumped = s.doubt.jumped || s.doubt.since.IsZero() && s.ring != nil
		outlasted := s.doubt.outlasted(now, s.record.interval())
		if !outlasted {
			return
		}
		s.doubt = doubt{}
	}
	if isEarly {
		s.oldest.Since = now.UTC()
	}
	if isEarly || s.now.After(s.latest) {
		s.latest = s.now
	}
	if isEarly || expired > 0 {
		s.record, s.unsaved = s.oldest, true
	}
}

// Warning says what is wrong with the rotation as of the last Ring, or "".
func (s *Store) Warning() string {
	const sharing = "; servers that share it may not open this one's cookies"
	// Few servers are down for longer.
	const longAbsence = 30 * 24 * time.Hour
	inDoubt, interval := !s.doubt.since.IsZero(), s.record.interval()
	switch {
	case inDoubt && s.record.Since.After(s.now):
		return fmt.Sprintf("%s dates from %s, which is after the clock's time, so its keys do not rotate for now%s", s.path, s.record.Since.Format(time.DateTime), sharing)
	case inDoubt && (s.doubt.jumped || s.now.Sub(s.record.Since)-keptKeys*interval > longAbsence):
		return fmt.Sprintf("the clock is far ahead of %s%s", s.path, sharing)
	case s.latest.Sub(s.now) > max(interval, time.Minute):
		return fmt.Sprintf("the clock has gone back, and so have the keys from %s%s", s.path, sharing)
	}
	return ""
}
