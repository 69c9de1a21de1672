package clock

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/client"
	"xdpntp/internal/protocol/ntp"
)

// ntpSource follows a daemon by asking it for the time, as any client would.
type ntpSource struct {
	address string
	ownPort uint16

	client *client.Client
	name   string
	local  bool
	server netip.AddrPort
	// previous is the last reading, and quietUntil when the server may be asked again.
	previous   reading
	quietUntil time.Time
	lastErr    error
	pace       pace
}

const (
	// A daemon on this host is asked a few times in a row, and the quickest
	// exchange counts. Any other server is asked once, and seldom.
	localBurst     = 3
	localInterval  = time.Second
	remoteInterval = 16 * time.Second
	kissedInterval = 1024 * time.Second

	// An offset from the system clock is a correction still to be made, and NTP
	// does not say how fast. One that is seen to move is followed closely.
	offsetLifetime = time.Minute
	movingOffset   = 200 * time.Microsecond
	movingInterval = 50 * time.Millisecond
)

var (
	errOurselves = errors.New("that is xdpntp's own socket")
	errKissed    = errors.New("it refuses us with kiss code")
)

var errResting = errors.New("it limits how often it may be asked")

func (s *ntpSource) read(ctx context.Context) (reading, error) {
	if time.Now().Before(s.quietUntil) {
		return reading{}, s.lastErr
	}
	r, err := s.ask(ctx)
	if err == nil && s.local && r.offset != 0 && s.previous.source == "" && !s.pace.limited {
		s.previous = r
		time.Sleep(movingInterval)
		again, err := s.ask(ctx)
		if err == nil {
			r = again
		}
	}
	if err != nil {
		s.fail(err)
		return r, s.lastErr
	}
	if r.offset != 0 {
		r.lifetime = offsetLifetime
	}
	if moved := r.offset - s.previous.offset; s.local && s.previous.source != "" && moved.Abs() > movingOffset+r.noise+s.previous.noise {
		r.lifetime, r.next = time.Second, movingInterval
		r.rootDispersion += moved.Abs()
	}
	if s.local && s.pace.limited {
		r.next = s.pace.answered(time.Now())
		s.quietUntil = time.Now().Add(r.next - r.next/8)
		s.lastErr = fmt.Errorf("NTP at %s: %w", s.address, errResting)
	}
	s.previous = r
	return r, nil
}

// fail notes why there is no reading, and how long to leave the server alone.
func (s *ntpSource) fail(err error) {
	var rest time.Duration
	switch {
	case !s.local && errors.Is(err, errKissed):
		rest = kissedInterval
	case !s.local:
		rest = remoteInterval
	case errors.Is(err, errKissed), errors.Is(err, client.ErrTimeout):
		rest = s.pace.refused(time.Now())
	default: // it is not running, and may come back with another limit
		s.pace = pace{}
	}
	s.quietUntil = time.Now().Add(rest)
	s.lastErr = fmt.Errorf("NTP at %s: %w", s.address, err)
	s.close()
}

func (s *ntpSource) connect(ctx context.Context) error {
	server, err := client.Resolve(ctx, "ip", s.address, ntp.Port)
	if err != nil {
		return err
	}
	s.client, err = client.Dial(server, client.Options{Version: 4})
	if err != nil {
		return err
	}
	s.name, s.server, s.local = kindNTP+":"+server.String(), server, s.client.Local()
	if s.local && server.Port() == s.ownPort {
		return errOurselves
	}
	return nil
}

func (s *ntpSource) ask(ctx context.Context) (reading, error) {
	if s.client == nil {
		err := s.connect(ctx)
		if err != nil {
			return reading{}, err
		}
	}
	at := sysclock.Now()
	best, err := s.client.Query(ctx, answerTimeout)
	if err != nil {
		return reading{}, err
	}
	if code := best.Reply.Kiss(); code != 0 {
		return reading{}, fmt.Errorf("%w %s", errKissed, code.Text(0))
	}
	for i := 1; s.local && !s.pace.limited && i < localBurst; i++ {
		m, err := s.client.Query(ctx, answerTimeout)
		if err != nil || m.Reply.Kiss() != 0 {
			s.pace.refused(time.Now())
			break
		}
		if !m.Reply.Synchronised() {
			break
		}
		if m.Delay() < best.Delay() {
			best = m
		}
	}
	return s.interpret(at, &best), nil
}

func (s *ntpSource) interpret(at sysclock.Instant, m *client.Measurement) reading {
	r := reading{
		at: at, source: s.name, next: localInterval, noise: m.Delay() / 2,
		leap: m.Reply.Leap, stratum: m.Reply.Stratum, referenceID: m.Reply.ReferenceID, reference: m.Reply.Reference,
		rootDelay: m.Reply.RootDelay.Duration(), rootDispersion: m.Reply.RootDispersion.Duration(),
	}
	// A daemon here that serves the system clock shows an offset within half
	// the delay, give or take its fuzz. That offset is all noise.
	fuzz := time.Second >> min(max(-int(m.Reply.Precision), 10), 30)
	if !s.local || m.Offset().Abs() > m.Delay()/2+fuzz {
		r.offset = m.Offset()
	}
	noteMeasurement(&r, &s.previous)
	if !s.local {
		r.basis = byMeasurement // our own, whatever that server follows
		r.measurement = uint64(m.Reply.Transmit)
		// We are that server's client, not its mouthpiece.
		r.next, r.rootDelay = remoteInterval, r.rootDelay+max(m.Delay(), 0)
		r.stratum, r.referenceID, r.upstream = r.stratum+1, ntp.ReferenceIDOf(s.server.Addr()), s.server.Addr()
	}
	if !m.Reply.Synchronised() || r.stratum > ntp.MaxStratum || m.Reply.Transmit == 0 {
		r.leap, r.offset, r.problem = ntp.LeapUnsynchronised, 0, "the daemon at "+s.address+" is not synchronised"
	}
	return r
}

// noteMeasurement works out, from a daemon's reply and the one before, whether it has measured.
func noteMeasurement(r, previous *reading) {
	const roundedTo = 128 * ntp.Second
	switch {
	case isLocalClock(r.referenceID):
		r.basis = byDefinition
	case r.referenceID == smoothedID:
		// chronyd smooths its reference time too, and so hides what it measures.
		r.basis, r.measurement = byHiddenMeasurement, previous.measurement
	case r.reference%roundedTo == 0:
		// ntpd-rs gives 0, or the time of day rounded down. Its root delay moves when it measures.
		r.basis, r.measurement = byHiddenMeasurement, uint64(r.rootDelay)
	default:
		r.measurement = uint64(r.reference)
	}
}

func (s *ntpSource) close() {
	if s.client != nil {
		s.client.Close()
	}
	s.client, s.previous = nil, reading{}
}
