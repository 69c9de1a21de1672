package worker

import "time"

// lostRedirects is a worker's looks, since the last request came, that found others missing.
// That goes on when a stacked device runs the program on another device than our socket's.
type lostRedirects struct {
	looks int
	first time.Time
	// resumeAt is when the worker is to be tried again, or zero while it is in use.
	resumeAt  time.Time
	lastPause time.Duration
}

// note reports when it has gone on too long for the requests to be on their
// way: they reach the ring only at the end of the driver's poll.
func (l *lostRedirects) note(now time.Time) (giveUp bool) {
	if l.looks == 0 {
		l.first = now
	}
	l.looks++
	return l.resumeAt.IsZero() && l.looks >= 3 && now.Sub(l.first) >= time.Second
}

// pause starts a time out of use, and returns its length. Each try may lose a
// second's requests, so the pauses grow.
func (l *lostRedirects) pause(now time.Time) time.Duration {
	l.lastPause = min(max(4*l.lastPause, 10*time.Second), time.Hour)
	l.resumeAt = now.Add(l.lastPause)
	return l.lastPause
}

// pauseIsOver reports that once.
func (l *lostRedirects) pauseIsOver(now time.Time) bool {
	if l.resumeAt.IsZero() || now.Before(l.resumeAt) {
		return false
	}
	l.resumeAt, l.looks = time.Time{}, 0
	return true
}
