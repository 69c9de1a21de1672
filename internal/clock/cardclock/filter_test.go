package cardclock

import (
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/test/seeded"
)

func TestMain(m *testing.M) {
	seeded.Checks(300)
	os.Exit(m.Run())
}

func TestFilterFollowsStepsAndSteering(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			f     Filter
			tai   = ntp.TAI(1.8e18)
			nic   = rapid.Int64Range(0, 2e18).Draw(t, "start")
			rate  = rapid.Float64Range(-200e-6, 200e-6).Draw(t, "rate")
			noise = rapid.Int64Range(0, 1000).Draw(t, "noise")
		)
		for range 3 {
			for round := range 60 {
				s := Sample{NIC: nic, TAI: tai.Add(time.Duration(rapid.Int64Range(-noise, noise).Draw(t, "error"))), Uncertainty: time.Duration(noise)}
				if round%7 == 6 { // a reading that was interrupted
					s.TAI, s.Uncertainty = tai.Add(40*time.Microsecond), 50*time.Microsecond
				}
				line, ok, next := f.Add(s)
				tai, nic = tai.Add(next), nic+int64(float64(next)*(1+rate))
				// A change is followed within the filter's length.
				if miss := line.at(nic).Sub(tai).Abs(); round > 2*maxSamples && (!ok || miss > time.Duration(3*noise+20)) {
					t.Fatalf("round %d: ok %t, and %s out at the next sample", round, ok, miss)
				}
			}
			if rapid.Bool().Draw(t, "step") {
				nic += rapid.SampledFrom([]int64{-37e9, -1e6, 1e5, 37e9}).Draw(t, "by")
				if _, ok, _ := f.Add(Sample{NIC: nic, TAI: tai}); ok {
					t.Fatal("the line is trusted straight after a step")
				}
				tai, nic = tai.Add(minInterval), nic+int64(float64(minInterval)*(1+rate))
			} else {
				rate = rapid.Float64Range(-200e-6, 200e-6).Draw(t, "new rate")
			}
		}
	})
}

func TestABrokenClockIsNeverTrusted(t *testing.T) {
	for name, tick := range map[string]int64{"stopped": 0, "backwards": -1e7, "half speed": 5e6} {
		var f Filter
		for i := range int64(40) {
			if _, ok, _ := f.Add(Sample{NIC: 1e12 + i*tick, TAI: ntp.TAI(1e18 + i*1e7)}); ok {
				t.Fatalf("%s: trusted after %d samples", name, i+1)
			}
		}
	}
}
