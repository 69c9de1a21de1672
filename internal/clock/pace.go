package clock

import "time"

// pace finds how often a time daemon on this host will answer. ntpd-rs restarts
// its rate limiter's timer at each packet that it refuses, so asking on at the same
// rate would lock us out for good.
type pace struct {
	// limited means that a query has been refused, so no more go in bursts.
	limited  bool
	interval time.Duration
	changed  time.Time
}

// refused returns how long to wait now.
func (p *pace) refused(now time.Time) time.Duration {
	p.limited = true
	p.interval = min(max(2*p.interval, localInterval), kissedInterval)
	p.changed = now
	return p.interval
}

// answered returns how long to wait now. The refusals may have had another cause,
// so a shorter wait is tried every hour.
func (p *pace) answered(now time.Time) time.Duration {
	if now.Sub(p.changed) > time.Hour {
		p.interval, p.changed = p.interval/2, now
		p.limited = p.interval >= localInterval
	}
	return max(p.interval, localInterval)
}
