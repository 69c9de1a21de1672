package daemon

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"runtime/debug"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/config"
	"xdpntp/internal/keys"
	"xdpntp/internal/nts"
	"xdpntp/maps"
	"xdpntp/userspace"
)

// secrets is what a configuration's key and certificate files come to.
type secrets struct {
	keys        *keys.File
	certificate *tls.Certificate
	// certificateStamp changes when either of its files does.
	certificateStamp string
	store            *nts.Store
	// listener is for key establishment, if that is not running yet.
	listener net.Listener
}

// Validate reads the files that a configuration names, and changes nothing.
func Validate(c *config.Config) error {
	_, err := readSecrets(c)
	return err
}

func readSecrets(c *config.Config) (s secrets, err error) {
	if c.Keys != "" {
		if s.keys, err = keys.Read(c.Keys); err != nil {
			return s, fmt.Errorf("keys: %w", err)
		}
	}
	for _, t := range slices.Concat(c.Peers, c.Broadcasts) {
		if t.KeyID != 0 && s.keys.Key(t.KeyID) == nil {
			return s, fmt.Errorf("%s is to use key %d, which no --keys file has", t.Address.Addr(), t.KeyID)
		}
	}
	if c.NTSCert != "" {
		err = s.readCertificate(c)
	}
	return s, err
}

func (s *secrets) readCertificate(c *config.Config) error {
	s.certificateStamp = stampOf(c.NTSCert) + stampOf(c.NTSKey)
	certificate, err := tls.LoadX509KeyPair(c.NTSCert, c.NTSKey)
	if err != nil {
		return fmt.Errorf("the NTS certificate %s and key %s: %w", c.NTSCert, c.NTSKey, err)
	}
	s.certificate = &certificate
	return nil
}

func stampOf(path string) string {
	var info unix.Stat_t
	if unix.Stat(path, &info) != nil {
		return ""
	}
	return fmt.Sprint(info.Ino, info.Ctim, info.Size) // a chmod counts too
}

// openSecrets gets ready all that can fail, and returns the policy that goes with it.
func (d *daemon) openSecrets(ctx context.Context, c *config.Config) (s secrets, gate *maps.Gate, err error) {
	if s, err = readSecrets(c); err != nil {
		return s, nil, err
	}
	if s.keys != nil && len(s.keys.Skipped) > 0 {
		d.log.Warn("some keys are of a type that only the host daemon has; their requests pass to it", "lines", s.keys.Skipped)
	}
	if s.keys != nil && len(s.keys.Ambiguous) > 0 {
		d.log.Warn("some keys are read as hexadecimal, as ntpd does, where chronyd would read text; put HEX: or ASCII: before them",
			"count", len(s.keys.Ambiguous), "first_line", s.keys.Ambiguous[0])
	}
	if s.certificate != nil {
		if s.store, err = nts.OpenStore(c.StateDir, c.NTSRotate, time.Now()); err != nil {
			return s, nil, err
		}
	}
	if s.certificate != nil && d.stopKE == nil {
		if s.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", ":"+strconv.Itoa(int(c.NTSPort))); err != nil {
			return s, nil, fmt.Errorf("NTS key establishment: %w; turn it off in the host daemon, or use --nts-port", err)
		}
	}
	policy := c.Policy
	policy.KeyIDs, policy.NTS = s.keys.IDs(), s.certificate != nil
	policy.OwnSocket = d.socket != nil
	return s, policy.Compile(), nil
}

// useSecrets serves with d.secrets.
func (d *daemon) useSecrets() {
	d.refreshSecrets()
	if listener := d.secrets.listener; listener != nil {
		d.log.Info("serving NTS", "address", listener.Addr())
		collectLessOften()
		d.stopKE = d.start(func(ctx context.Context) error { d.ke.Serve(ctx, listener); return nil })
	} else if d.secrets.certificate == nil {
		d.stopKE.stop()
	}
}

// collectLessOften spends some memory on speed. Each NTS request leaves its key
// schedules behind as garbage, and with so small a heap the collector would
// run hundreds of times a second.
func collectLessOften() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(400)
	}
}

// refreshSecrets rotates the cookie keys, and picks up a renewed certificate.
func (d *daemon) refreshSecrets() {
	c, s := d.config, &d.secrets
	if s.certificate == nil {
		d.server.SetSecrets(userspace.Secrets{Keys: s.keys})
		return
	}
	if s.certificateStamp != stampOf(c.NTSCert)+stampOf(c.NTSKey) {
		d.mu.Lock()
		err := s.readCertificate(c)
		d.mu.Unlock()
		if err != nil {
			d.log.Warn("keeping the old NTS certificate", "reason", err)
		} else {
			d.log.Info("loaded a new NTS certificate", "expires", s.certificate.Leaf.NotAfter)
		}
	}
	ring, err := s.store.Ring(time.Now())
	if err != nil {
		d.log.Warn("the rotated NTS cookie keys are not stored; they can be derived again", "reason", err)
	}
	d.server.SetSecrets(userspace.Secrets{Keys: s.keys, Cookies: ring})
	d.ke.Configure(&nts.KESettings{Certificate: s.certificate, Ring: ring, Allows: d.gate.Allows, Serves: d.gate.Serves, NTPPort: c.Port, NTPv5: c.NTPv5})
}
