package clock

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/chrony"
	"xdpntp/internal/protocol/ntp"
)

const (
	chronySocket = "/run/chrony/chronyd.sock"
	// smoothedID is the reference ID that chronyd gives out with smoothed time.
	smoothedID ntp.ReferenceID = 0x7f7f01ff
	// Smoothing changes its rate by some hundredths of a ppm each second.
	smoothingLifetime = time.Minute
)

// chronySource serves what chronyd would: the system clock, plus the correction
// that chronyd has yet to slew out, plus its smoothing offset.
type chronySource struct {
	address string
	ownPort uint16

	conn    *chrony.Conn
	history history
	// followed is the server that chronyd last named as its own.
	followed netip.Addr
	// smooths is what chronyd's NTP replies showed at probed, for one that will not say.
	smooths bool
	probed  time.Time
}

func (s *chronySource) read(ctx context.Context) (reading, error) {
	r, err := s.ask(ctx)
	if err != nil {
		s.close()
		return r, fmt.Errorf("chronyd at %s: %w", s.address, err)
	}
	return r, nil
}

func (s *chronySource) ask(ctx context.Context) (r reading, err error) {
	if s.conn == nil {
		s.conn, err = chrony.Dial(ctx, s.address, answerTimeout)
		if err != nil {
			return r, err
		}
	}
	var t chrony.Tracking
	for attempt := 1; ; attempt++ {
		asked := sysclock.Now()
		t, err = s.conn.Tracking()
		if err != nil {
			return r, err
		}
		straight := s.history.add(asked, sysclock.Now(), t.Correction)
		if straight || attempt == maxSamples {
			break
		}
		time.Sleep(sampleInterval)
	}
	smoothing, err := s.conn.Smoothing()
	withheld := errors.Is(err, chrony.ErrNotOpen)
	if err != nil && !withheld {
		return r, err
	}

	r = reading{
		source: kindChrony + ":" + s.address, leap: t.Leap, stratum: t.Stratum,
		upstream: t.Source, referenceID: t.ReferenceID, reference: ntp.FromTime(t.Reference),
		rootDelay: seconds(t.RootDelay), rootDispersion: seconds(t.RootDispersion), lastCorrection: -seconds(t.LastOffset),
	}
	r.measurement, s.followed = uint64(r.reference), t.Source
	if isLocalClock(t.ReferenceID) {
		r.basis = byDefinition
	}
	s.history.predict(&r, t.Frequency)
	if t.Leap == ntp.LeapUnsynchronised || t.Stratum == 0 || t.Stratum > ntp.MaxStratum {
		r.leap, r.problem = ntp.LeapUnsynchronised, "chronyd is not synchronised; see `chronyc sources`"
	}
	addSmoothing(&r, smoothing)
	if withheld {
		s.doWithoutSmoothing(ctx, &r)
	}
	return r, nil
}

const openSmoothing = "add `smoothing` to `opencommands` in chrony.conf"

// doWithoutSmoothing serves chronyd's own time, which is what it serves too unless
// it has `smoothtime`. It stops if chronyd's replies show that it is smoothing.
func (s *chronySource) doWithoutSmoothing(ctx context.Context, r *reading) {
	r.warning = "chronyd does not say whether it smooths its time, so it is served unsmoothed; " + openSmoothing
	if s.ownPort != ntp.Port && time.Since(s.probed) > remoteInterval {
		daemon := ntpSource{address: "127.0.0.1"}
		served, err := daemon.ask(ctx)
		daemon.close()
		s.smooths, s.probed = err == nil && served.referenceID == smoothedID, time.Now()
	}
	if s.smooths {
		r.leap, r.problem = ntp.LeapUnsynchronised, "chronyd smooths its time, and does not say by how much; "+openSmoothing
	}
}

func addSmoothing(r *reading, s chrony.Smoothing) {
	r.smears = s.Enabled
	r.smoothing = seconds(s.Offset)
	r.offset += r.smoothing
	r.rate += s.Rate
	r.reference = r.reference.Add(seconds(s.Offset))
	if math.Abs(s.Offset) > math.Ldexp(1, int(sysclock.Precision())) {
		r.referenceID = smoothedID
	}
	if s.Running {
		r.lastAtMost(smoothingLifetime)
	}
}

func (s *chronySource) close() {
	if s.conn != nil {
		s.conn.Close()
	}
	s.conn, s.history = nil, history{}
}

// seconds converts to a duration, saturating at about a century.
func seconds(s float64) time.Duration {
	const limit = 4e9
	return time.Duration(math.Round(max(min(s, limit), -limit) * 1e9))
}
