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

	"xdpntp/internal/certs"
	"xdpntp/internal/config"
	"xdpntp/internal/nts"
	"xdpntp/maps"
	"xdpntp/userspace"
)

// secrets is what requests are authenticated with.
type secrets struct {
	files
	// store is nil without NTS.
	store *nts.Store
	// listener is for key establishment, if that is not running yet.
	listener net.Listener
}

const keepingCertificate = "keeping the old NTS certificate"

// openSecrets gets ready all that can fail, and returns the policy that goes with it.
func (d *daemon) openSecrets(ctx context.Context, c *config.Config) (s secrets, gate *maps.Gate, err error) {
	s.files, err = readFiles(c)
	if err != nil {
		return s, nil, err
	}
	for _, warning := range s.warnings {
		d.log.Warn(warning)
	}
	d.keepGoodCertificates(s.certificates)
	if s.certificates != nil {
		s.store, err = nts.OpenStore(c.StateDir, c.NTSRotate, time.Now())
		if err != nil {
			return s, nil, err
		}
	}
	if s.store != nil && d.stopKE == nil {
		s.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", ":"+strconv.Itoa(int(c.NTSPort)))
		if err != nil {
			return s, nil, fmt.Errorf("NTS key establishment: %w; turn it off in the host daemon, or use --nts-port", err)
		}
	}
	policy := c.Policy
	policy.KeyIDs, policy.NTS = s.keys.IDs(), s.store != nil
	policy.OwnSocket = d.socket != nil
	return s, policy.Compile(), nil
}

// keepGoodCertificates lets no faulty one take the place of a good one from the same file, or else at the same place in the list.
func (d *daemon) keepGoodCertificates(next []certificate) {
	old := d.secrets.certificates
	for i := range next {
		replaced := slices.IndexFunc(old, func(c certificate) bool { return c.chainPath == next[i].chainPath })
		if replaced < 0 {
			replaced = i
		}
		if replaced >= len(old) {
			continue
		}
		var err error
		next[i].Pair, err = better(old[replaced].Pair, next[i].Pair, time.Now())
		if err != nil {
			d.log.Warn(keepingCertificate, "reason", err)
		}
	}
}

// useSecrets serves with d.secrets.
func (d *daemon) useSecrets() {
	d.refreshSecrets()
	if listener := d.secrets.listener; listener != nil {
		d.log.Info("serving NTS", "address", listener.Addr())
		collectLessOften()
		d.stopKE = d.start(func(ctx context.Context) error { d.ke.Serve(ctx, listener); return nil })
	} else if d.secrets.store == nil {
		d.stopKE.stop()
	}
}

// collectLessOften spends some memory on speed. Handshakes and NTS's slower algorithms
// leave garbage, and with so small a heap the collector would run hundreds of times a second.
func collectLessOften() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(400)
	}
}

// refreshSecrets rotates the cookie keys, and picks up renewed certificates.
func (d *daemon) refreshSecrets() {
	c, s := d.config, &d.secrets
	if s.store == nil {
		d.server.SetSecrets(userspace.Secrets{Keys: s.keys})
		return
	}
	var certificates []*tls.Certificate
	for i := range s.certificates {
		d.renew(&s.certificates[i])
		certificates = append(certificates, &s.certificates[i].Certificate)
	}
	ring, err := s.store.Ring(time.Now())
	if err != nil {
		d.log.Warn("the rotated NTS cookie keys are not stored; they can be derived again", "reason", err)
	}
	d.server.SetSecrets(userspace.Secrets{Keys: s.keys, Cookies: ring})
	d.ke.Configure(&nts.KESettings{
		Certificates: certificates, Ring: ring, AEADs: c.AEADs(), PoolTokens: s.tokens, Limits: c.NTSLimits,
		Allows: d.gate.Allows, Serves: d.gate.Serves, NTPPort: c.Port, NTPv5: c.NTPv5,
	})
}

// renew reads a certificate again if its files have changed, and once a minute, since one that was passed over may be valid by now.
func (d *daemon) renew(c *certificate) {
	stamp := c.stampNow()
	changed := stamp != c.stamp
	if !changed && time.Since(c.looked) < time.Minute {
		return
	}
	c.stamp, c.looked = stamp, time.Now()
	pair, err := certs.Read(c.chainPath, c.keyPath)
	if err == nil {
		pair, err = better(c.Pair, pair, time.Now())
	}
	if err != nil && changed {
		d.log.Warn(keepingCertificate, "reason", err)
	}
	if err != nil || !changed && pair.Leaf.Equal(c.Leaf) {
		return
	}
	d.mu.Lock()
	c.Pair = pair
	d.mu.Unlock()
	d.log.Info("loaded a new NTS certificate", "expires", pair.Leaf.NotAfter)
	for _, warning := range pair.Warnings(time.Now()) {
		d.log.Warn(warning)
	}
}
