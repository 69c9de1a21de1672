// Package clock follows the host's time daemon, and turns what it says into
// the state that XDP and the workers serve from.
package clock

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
)

// reading is a source's view of the time at one instant.
type reading struct {
	at sysclock.Instant
	// raw is CLOCK_MONOTONIC_RAW at about that instant.
	raw    time.Duration
	source string
	// offset is the source's time less the system clock's. It changes by rate,
	// and for the next slewFor by slewRate as well, in seconds per second.
	offset         time.Duration
	rate, slewRate float64
	slewFor        time.Duration

	leap                      ntp.Leap
	stratum                   uint8
	referenceID               ntp.ReferenceID
	reference                 ntp.Timestamp
	rootDelay, rootDispersion time.Duration
	// upstream is the address that the source follows, if it tells.
	upstream netip.Addr
	// noise is how far a measured offset may be out.
	noise time.Duration
	// lastCorrection is how far the source's last measurement moved its time, if it tells.
	lastCorrection time.Duration
	// measurement changes with each of the source's, as far as basis says that shows.
	measurement uint64
	basis       basis
	// smoothing is the part of offset that the source adds to its own time, to hide its corrections.
	smoothing time.Duration
	// smears means that the source hides leap seconds from its clients.
	smears bool

	// lifetime, if not 0, is how long offset can be predicted.
	lifetime time.Duration
	// unslewed is the correction that the source may make sooner or later than predicted. For steadyFor, that hardly matters.
	unslewed, steadyFor time.Duration
	// frequency is how fast the oscillator gains, if knowsFrequency.
	frequency      float64
	knowsFrequency bool
	// next is when to read again.
	next time.Duration
	// problem says why the source is unsynchronised.
	problem string
	// warning says what keeps us from following it fully.
	warning string
}

func (r *reading) synchronised() bool { return r.leap != ntp.LeapUnsynchronised }

func (r *reading) lastAtMost(lifetime time.Duration) {
	if r.lifetime == 0 || lifetime < r.lifetime {
		r.lifetime = lifetime
	}
}

// source is somewhere to get readings. An error means that it cannot be
// reached; a source that is merely unsynchronised gives a reading.
type source interface {
	read(ctx context.Context) (reading, error)
	close()
}

// Spec is a value of --source.
type Spec struct {
	kind, address string
	stratum       uint8
}

const (
	kindAuto   = "auto"
	kindChrony = "chrony"
	kindNTP    = "ntp"
	kindKernel = "kernel"
	kindLocal  = "local"

	defaultLocalStratum = 10
)

// ParseSpec reads auto, chrony[:ADDR], ntp:HOST:PORT, kernel or local[:STRATUM].
func ParseSpec(text string) (Spec, error) {
	kind, rest, hasRest := strings.Cut(text, ":")
	spec := Spec{kind: kind, address: rest}
	switch {
	case !hasRest && (kind == kindAuto || kind == kindChrony || kind == kindKernel):
	case kind == kindChrony:
		if rest == "" {
			return spec, fmt.Errorf("give a socket's path or HOST[:PORT] after %q", text)
		}
		if !strings.HasPrefix(rest, "/") {
			return spec, checkPort(rest)
		}
	case kind == kindNTP:
		if rest == "" {
			return spec, fmt.Errorf("give the daemon's address, as in ntp:127.0.0.1:%d", ntp.Port)
		}
		return spec, checkPort(rest)
	case kind == kindLocal && !hasRest:
		spec.stratum = defaultLocalStratum
	case kind == kindLocal:
		stratum, err := strconv.Atoi(rest)
		if err != nil || stratum < 1 || stratum > ntp.MaxStratum {
			return spec, fmt.Errorf("the stratum must be a number from 1 to %d", ntp.MaxStratum)
		}
		spec.stratum = uint8(stratum)
	default:
		return spec, fmt.Errorf("use auto, chrony[:ADDR], ntp:HOST:PORT, kernel or local[:STRATUM], not %q", text)
	}
	return spec, nil
}

func checkPort(address string) error {
	if _, port, err := net.SplitHostPort(address); err == nil {
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return fmt.Errorf("the port must be a number from 1 to 65535, not %q", port)
		}
	}
	return nil
}

// open makes the source.
func (s Spec) open(o Options) source {
	daemon := func(address string) source { return &ntpSource{address: address, ownPort: o.OwnPort} }
	chronyd := func(address string) source { return &chronySource{address: address, ownPort: o.OwnPort} }
	anyChronyd := []source{chronyd(chronySocket), chronyd("127.0.0.1"), chronyd("::1")}
	if o.PreferUDP {
		anyChronyd = []source{chronyd("127.0.0.1"), chronyd("::1"), chronyd(chronySocket)}
	}
	switch {
	case s.kind == kindChrony && s.address != "":
		return chronyd(s.address)
	case s.kind == kindChrony:
		return &search{daemons: anyChronyd}
	case s.kind == kindNTP:
		return daemon(s.address)
	case s.kind == kindKernel:
		return kernelSource{}
	case s.kind == kindLocal:
		return localSource{stratum: s.stratum}
	}
	return &search{daemons: append(anyChronyd, daemon("127.0.0.1"), daemon("::1")), kernel: kernelSource{}, holdover: o.Holdover}
}

// ChronydAnswers reports whether one runs on this host.
func ChronydAnswers(ctx context.Context) bool {
	chronyd := Spec{kind: kindChrony}.open(Options{PreferUDP: true})
	defer chronyd.close()
	_, err := chronyd.read(ctx)
	return err == nil
}
