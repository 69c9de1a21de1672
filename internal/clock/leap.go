package clock

import (
	"time"

	"xdpntp/internal/protocol/ntp"
)

// planLeap publishes a coming leap second as an instant, and ends the state
// early where what follows that instant cannot be known.
func planLeap(c *ntp.Clock, r *reading, now time.Time, kernelLeap ntp.Leap) {
	leap, midnight := r.leap, time.Date(now.Year(), now.Month()+1, 1, 0, 0, 0, 0, time.UTC)
	switch {
	case kernelLeap != ntp.LeapNone:
		leap, midnight = kernelLeap, time.Date(now.Year(), now.Month(), now.Day()+1, 0, 0, 0, 0, time.UTC)
	case now.Day() == 1:
		// A daemon that is slow to drop the warning means the leap just past.
		leap = ntp.LeapNone
	}

	if leap == ntp.LeapNone {
		// Daemons give warning on the day itself, so a state from before that
		// day cannot speak for what follows the end of June or December.
		halfYear := time.Date(now.Year(), (now.Month()+5)/6*6+1, 1, 0, 0, 0, 0, time.UTC)
		if halfYear.Sub(now) > 23*time.Hour {
			expireAt(c, instantOf(c, halfYear.Add(-time.Second)))
		}
		return
	}

	step := int8(-1)
	if leap == ntp.LeapDelete {
		step, midnight = 1, midnight.Add(-time.Second)
	}
	at := instantOf(c, midnight)
	// When the kernel makes the leap, or the daemon leaves the system clock
	// alone, TAI runs straight on. A daemon that steps or slews for it bends TAI.
	detached := r.offset.Abs() > detachedOffset && r.slewRate == 0
	if kernelLeap == ntp.LeapNone && (!detached || r.smears) {
		expireAt(c, at.Add(-time.Duration(ntp.LeapGuardNs)))
	}
	c.LeapTaiNs = uint64(at)
	if !r.smears || kernelLeap != ntp.LeapNone {
		c.Leap, c.LeapStepS = uint8(leap), step
	}
}

// instantOf finds when served time reaches t.
func instantOf(c *ntp.Clock, t time.Time) ntp.TAI {
	at, target := ntp.TAI(c.MeasuredTaiNs), ntp.FromTime(t)
	for range 20 { // each round takes at least seven eighths off the error
		at = max(at.Add(target.Sub(c.Time(at))), ntp.TAI(c.Spans[0].FromTaiNs))
	}
	return at
}

func expireAt(c *ntp.Clock, at ntp.TAI) { c.ExpiresTaiNs = min(c.ExpiresTaiNs, uint64(at)) }

// nearLeap reports whether the state's leap is so near that the kernel and the
// daemon may disagree on whether it has happened. A reading would then be a
// second out, so the state stands until they have settled.
func nearLeap(c *ntp.Clock, at ntp.TAI) bool {
	since := at.Sub(ntp.TAI(c.LeapTaiNs))
	return c.LeapTaiNs != never && since > -2*time.Second && since < 3*time.Second
}
