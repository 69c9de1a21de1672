package clock

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"xdpntp/internal/client"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sysclock"
)

// ntpSource follows a daemon by asking it for the time, as any client would.
type ntpSource struct {
	address string
	ownPort uint16

	client *client.Client
	name   string
	local  bool
	server netip.Addr
	// previous is the last reading, and quietUntil when a server elsewhere may be asked again.
	previous   reading
	quietUntil time.Time
	lastErr    error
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

func (s *ntpSource) read(ctx context.Context) (reading, error) {
	if time.Now().Before(s.quietUntil) {
		return reading{}, s.lastErr
	}
	r, err := s.ask(ctx)
	if err == nil && s.local && r.offset != 0 && s.previous.source == "" {
		s.previous = r
		time.Sleep(movingInterval)
		r, err = s.ask(ctx)
	}
	if err != nil {
		s.lastErr = fmt.Errorf("NTP at %s: %w", s.address, err)
		if errors.Is(err, errKissed) && !s.local {
			s.quietUntil = time.Now().Add(kissedInterval)
		} else if !s.local {
			s.quietUntil = time.Now().Add(remoteInterval)
		}
		s.close()
		return r, s.lastErr
	}
	if r.offset != 0 {
		r.lifetime = offsetLifetime
	}
	if moved := r.offset - s.previous.offset; s.local && s.previous.source != "" && moved.Abs() > movingOffset+r.noise+s.previous.noise {
		r.lifetime, r.next = time.Second, movingInterval
		r.rootDispersion += moved.Abs()
	}
	s.previous = r
	return r, nil
}

func (s *ntpSource) connect(ctx context.Context) error {
	server, err := client.Resolve(ctx, "ip", s.address, ntp.Port)
	if err != nil {
		return err
	}
	if s.client, err = client.Dial(server, client.Options{Version: 4}); err != nil {
		return err
	}
	s.name, s.server, s.local = kindNTP+":"+server.String(), server.Addr(), s.client.Local()
	if s.local && server.Port() == s.ownPort {
		return errOurselves
	}
	return nil
}

func (s *ntpSource) ask(ctx context.Context) (reading, error) {
	if s.client == nil {
		if err := s.connect(ctx); err != nil {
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
	for i := 1; s.local && i < localBurst; i++ {
		m, err := s.client.Query(ctx, answerTimeout)
		if err != nil || !m.Reply.Synchronised() {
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
	if !s.local {
		// We are that server's client, not its mouthpiece.
		r.next, r.rootDelay = remoteInterval, r.rootDelay+max(m.Delay(), 0)
		r.stratum, r.referenceID, r.upstream = r.stratum+1, ntp.ReferenceIDOf(s.server), s.server
	}
	if !m.Reply.Synchronised() || r.stratum > ntp.MaxStratum || m.Reply.Transmit == 0 {
		r.leap, r.offset, r.problem = ntp.LeapUnsynchronised, 0, "the daemon at "+s.address+" is not synchronised"
	}
	return r
}

func (s *ntpSource) close() {
	if s.client != nil {
		s.client.Close()
	}
	s.client, s.previous = nil, reading{}
}
