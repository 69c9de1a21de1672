package clock

import (
	"math"
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/chrony"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/test/seeded"
)

func TestMain(m *testing.M) {
	seeded.Checks(1000)
	os.Exit(m.Run())
}

// instantAt is a moment on a host that has been up for a day.
func instantAt(text string) sysclock.Instant {
	wall, err := time.Parse(time.DateTime, text)
	if err != nil {
		panic(err)
	}
	const taiOffset = 37 * time.Second
	return sysclock.Instant{TAI: ntp.TAI(wall.UnixNano()).Add(taiOffset), Mono: 24 * time.Hour, TAIOffset: taiOffset}
}

func later(i sysclock.Instant, d time.Duration) sysclock.Instant {
	i.TAI, i.Mono = i.TAI.Add(d), i.Mono+d
	return i
}

// ahead is how far served time is ahead of a system clock that makes no leap.
func ahead(c *ntp.Clock, i sysclock.Instant) time.Duration {
	return c.Time(i.TAI).Sub(ntp.FromTime(i.Wall()))
}

func TestServedTimeFollowsTheReading(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := reading{
			at:       instantAt("2036-02-07 06:00:00"),
			offset:   time.Duration(rapid.Int64Range(-1e15, 1e15).Draw(t, "offset")),
			rate:     rapid.Float64Range(-5e-4, 5e-4).Draw(t, "rate"),
			slewRate: rapid.Float64Range(-0.1, 0.1).Draw(t, "slew rate"),
			slewFor:  time.Duration(rapid.Int64Range(0, 1e12).Draw(t, "slew time")),
		}
		c := newState(&r, ntp.LeapNone, time.Hour)
		elapsed := time.Duration(rapid.Int64Range(-1e9, 36e11).Draw(t, "elapsed"))
		want := r.offset + seconds(r.rate*elapsed.Seconds()+r.slewRate*min(elapsed, r.slewFor).Seconds())
		if got := ahead(&c, later(r.at, elapsed)); (got - want).Abs() > 4 {
			t.Fatalf("ahead by %s, want %s", got, want)
		}
	})
}

func TestLeapSeconds(t *testing.T) {
	const passes ntp.Leap = 9
	type moment struct {
		after time.Duration
		leap  ntp.Leap
		step  time.Duration
	}
	const minute, second = time.Minute, time.Second
	inserted := []moment{
		{58 * second, ntp.LeapInsert, 0}, {minute - 1e8, ntp.LeapUnsynchronised, 0},
		{minute + 1e8, ntp.LeapUnsynchronised, -second}, {minute + 11e8, ntp.LeapNone, -second},
	}
	for name, c := range map[string]struct {
		start   string
		reading reading
		kernel  ntp.Leap
		moments []moment
	}{
		"the kernel inserts":   {"2026-12-31 23:59:00", reading{leap: ntp.LeapInsert}, ntp.LeapInsert, inserted},
		"only the kernel says": {"2026-10-13 23:59:00", reading{}, ntp.LeapInsert, inserted},
		"the daemon leaves the system clock alone": {
			"2026-12-31 22:59:00", reading{leap: ntp.LeapInsert, offset: time.Hour}, ntp.LeapNone, inserted,
		},
		"the kernel deletes": {"2026-06-30 23:59:00", reading{leap: ntp.LeapDelete}, ntp.LeapDelete, []moment{
			{57 * second, ntp.LeapDelete, 0}, {59*second + 1e8, ntp.LeapUnsynchronised, second}, {minute + 1e8, ntp.LeapNone, second},
		}},
		"the daemon steps or slews": {"2026-12-31 23:59:00", reading{leap: ntp.LeapInsert}, ntp.LeapNone, []moment{
			{58 * second, ntp.LeapInsert, 0}, {minute - 1e8, passes, 0},
		}},
		"the daemon smears": {"2026-12-31 23:59:00", reading{leap: ntp.LeapInsert, smears: true}, ntp.LeapNone, []moment{
			{58 * second, ntp.LeapNone, 0}, {minute - 1e8, passes, 0},
		}},
		"a warning in mid-month":  {"2026-12-18 23:59:00", reading{leap: ntp.LeapInsert}, ntp.LeapNone, []moment{{2 * minute, ntp.LeapInsert, 0}}},
		"a warning left over":     {"2027-01-01 00:00:05", reading{leap: ntp.LeapInsert}, ntp.LeapNone, []moment{{0, ntp.LeapNone, 0}}},
		"no warning on the day":   {"2026-12-31 23:59:00", reading{}, ntp.LeapNone, []moment{{2 * minute, ntp.LeapNone, 0}}},
		"too early for a warning": {"2026-12-30 12:00:00", reading{}, ntp.LeapNone, []moment{{35 * time.Hour, ntp.LeapNone, 0}, {36 * time.Hour, passes, 0}}},
	} {
		c.reading.at = instantAt(c.start)
		state := newState(&c.reading, c.kernel, 48*time.Hour)
		for _, m := range c.moments {
			now := later(c.reading.at, m.after)
			leap, step := state.LeapAt(now.TAI), (ahead(&state, now) - c.reading.offset).Round(time.Microsecond)
			if state.Check(now.TAI, now.Mono) != ntp.NoFault {
				leap, step = passes, 0
			}
			if leap != m.leap || step != m.step {
				t.Errorf("%s, %s on: leap %d and step %s, want %d and %s", name, m.after, leap, step, m.leap, m.step)
			}
		}
	}
}

func TestNegativeRootDelayIsZero(t *testing.T) {
	c := newState(&reading{at: instantAt("2026-12-18 00:00:00"), rootDelay: -time.Microsecond}, ntp.LeapNone, time.Hour)
	if c.RootDelay != 0 || c.ReferenceNtp == 0 {
		t.Errorf("root delay %d, reference time %d", c.RootDelay, c.ReferenceNtp)
	}
}

func TestHistoryPredictsChronydsCorrection(t *testing.T) {
	for name, c := range map[string]struct {
		frequency  float64
		correction func(s float64) float64
		// lifetime is the state's, and widening what its dispersion gains.
		lifetime, widening time.Duration
	}{
		"steady":               {20e-6, func(float64) float64 { return 0 }, 0, 0},
		"under -x":             {20e-6, func(s float64) float64 { return 0.25 - 20e-6*s }, 0, 0},
		"under -x, through 0":  {20e-6, func(s float64) float64 { return 1e-4 - 20e-6*s }, 0, 0},
		"slewing gently":       {20e-6, func(s float64) float64 { return max(1e-5-1e-6*s, 0) }, 0, 0},
		"slewing 7 ms":         {20e-6, func(s float64) float64 { return max(0.00702-40e-6*s, 0) }, 0, 7 * time.Millisecond},
		"slewing a leap":       {20e-6, func(s float64) float64 { return min(-1+s/12, 0) }, time.Second, 0},
		"just after an update": {0, func(s float64) float64 { return 0.25 * math.Min(math.Floor(s/0.4), 1) }, time.Second, 0},
	} {
		var h history
		start := instantAt("2026-12-18 00:00:00")
		for _, elapsed := range []time.Duration{0, 250e6, 500e6} {
			h.add(later(start, elapsed-1e4), later(start, elapsed+1e4), c.correction(elapsed.Seconds()))
		}
		var r reading
		h.predict(&r, c.frequency)
		r.allowForSlew(false)
		state := newState(&r, ntp.LeapNone, time.Hour)
		for _, elapsed := range []time.Duration{time.Second, 5 * time.Second, time.Hour} {
			if got, want := ahead(&state, later(start, elapsed)), seconds(c.correction(elapsed.Seconds())); (got - want).Abs() > 10 {
				t.Errorf("%s, after %s: ahead by %s, want %s", name, elapsed, got, want)
			}
		}
		if r.lifetime != c.lifetime || r.rootDispersion != c.widening {
			t.Errorf("%s: trusted for %s, with a dispersion of %s", name, r.lifetime, r.rootDispersion)
		}
	}
}

func TestSmoothingIsServed(t *testing.T) {
	r := reading{at: instantAt("2026-12-18 00:00:00"), offset: time.Millisecond}
	addSmoothing(&r, chrony.Smoothing{Enabled: true, Running: true, Offset: -0.5, Rate: 1e-4})
	state := newState(&r, ntp.LeapNone, time.Hour)
	if got := ahead(&state, later(r.at, 10*time.Second)); (got+498*time.Millisecond).Abs() > 4 || r.referenceID != smoothedID {
		t.Errorf("ahead by %s, with reference ID %#x", got, r.referenceID)
	}
}
