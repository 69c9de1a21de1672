package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/pflag"

	"xdpntp/internal/protocol/client"
	"xdpntp/internal/protocol/keys"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/protocol/nts"
	"xdpntp/internal/protocol/ptp"
	"xdpntp/internal/text"
)

// query is that command's flags, and what they come to.
type query struct {
	options            client.Options
	version, timescale string
	timestampSet       int
	port               uint16
	count              int
	interval, timeout  time.Duration
	ipv4, ipv6, json   bool
	listen, manycast   bool
	ptp                bool
	ptpDomain          uint8

	keyFile, caFile string
	keyID           uint32
	nts             bool
	ntsPort         uint16
	roots           *x509.CertPool
}

func (q *query) define(f *pflag.FlagSet) {
	f.BoolVar(&q.options.Interleaved, "interleaved", false, "ask for interleaved mode (RFC 9769)")
	f.IntVar(&q.timestampSet, "timestamp-set", 1, "measure interleaved replies by `SET` 1, for the delay, or 2, for a fresher offset")
	f.StringVar(&q.version, "version", "4", "NTP `VERSION` from 1 to 5, or auto to move from 4 to 5 if the server can")
	f.StringVar(&q.timescale, "timescale", "utc", "in version 5, the `SCALE` to ask for: utc, tai, ut1 or smeared")
	f.IntVarP(&q.count, "count", "c", 1, "send `N` requests; 4 if --interleaved, 2 if --version auto")
	f.DurationVar(&q.interval, "interval", 2*time.Second, "time between requests")
	f.DurationVar(&q.timeout, "timeout", 2*time.Second, "time to wait for each reply; 3m if --listen")
	f.Uint16Var(&q.port, "port", ntp.Port, "the server's `PORT`, if HOST has none")
	f.BoolVarP(&q.ipv4, "ipv4", "4", false, "resolve HOST to an IPv4 address")
	f.BoolVarP(&q.ipv6, "ipv6", "6", false, "resolve HOST to an IPv6 address")
	f.BoolVar(&q.listen, "listen", false, "send nothing, and wait for broadcasts to HOST")
	f.BoolVar(&q.manycast, "manycast", false, "find a server by asking the group or broadcast address HOST")
	f.BoolVar(&q.ptp, "ptp", false, "ask over PTP, at port 319 unless --port names another")
	f.Uint8Var(&q.ptpDomain, "ptp-domain", ptp.Domain, "the `DOMAIN` for --ptp")
	f.StringVar(&q.keyFile, "keys", "", "chrony's or ntpd's key `FILE`")
	f.Uint32Var(&q.keyID, "key", 0, "authenticate with the key that has this `ID` in --keys")
	f.BoolVar(&q.nts, "nts", false, "authenticate with NTS; a port after HOST is that of key establishment")
	f.Uint16Var(&q.ntsPort, "nts-port", nts.Port, "the `PORT` of NTS key establishment, if HOST has none")
	f.StringVar(&q.caFile, "nts-ca", "", "trust the certificates in this PEM `FILE` instead of the system's")
	f.BoolVar(&q.json, "json", false, "print each reply as a line of JSON")
}

// settle checks the flags, and works out the options.
func (q *query) settle(f *pflag.FlagSet) error {
	version, _ := strconv.Atoi(q.version)
	q.options.Negotiate = q.version == "auto"
	if q.options.Negotiate {
		version = 4
	}
	scale := slices.IndexFunc([]ntp.Timescale{ntp.UTC, ntp.AtomicTime, ntp.UT1, ntp.Smeared}, func(s ntp.Timescale) bool { return s.String() == q.timescale })
	q.options.Version, q.options.Timescale, q.options.SecondSet = uint8(version), ntp.Timescale(scale), q.timestampSet == 2
	if !f.Changed("count") && q.options.Interleaved {
		q.count = 4
	} else if !f.Changed("count") && q.options.Negotiate && !q.nts {
		q.count = 2
	}
	if !f.Changed("timeout") && q.listen {
		q.timeout = 3 * time.Minute
	}
	if q.ptp {
		q.options.PTP = &ptp.Wrapper{Domain: q.ptpDomain}
	}
	if !f.Changed("port") && q.ptp {
		q.port = ptp.Port
	}
	switch {
	case q.ptp && (q.listen || q.manycast):
		return errors.New("--ptp is for one server")
	case version < 1 || version > 5:
		return fmt.Errorf("--version: use 1 to 5 or auto, not %q", q.version)
	case scale < 0:
		return fmt.Errorf("--timescale: use utc, tai, ut1 or smeared, not %q", q.timescale)
	case q.options.Timescale != ntp.UTC && version != 5 && !q.options.Negotiate:
		return errors.New("--timescale needs --version 5")
	case q.timestampSet != 1 && q.timestampSet != 2:
		return errors.New("--timestamp-set: use 1 or 2")
	case q.count < 1:
		return fmt.Errorf("--count: use 1 or more, not %d", q.count)
	case q.interval < 0 || q.timeout <= 0:
		return errors.New("--interval and --timeout must be positive")
	case q.port == 0 || q.ntsPort == 0:
		return errors.New("a port is a number from 1 to 65535")
	case q.ipv4 && q.ipv6:
		return errors.New("use -4 or -6, not both")
	case q.listen && q.manycast:
		return errors.New("use --listen or --manycast, not both")
	case q.nts && (q.listen || q.manycast || q.keyID != 0 || version < 4):
		return errors.New("--nts is for one server, in version 4 or 5, and with no --key")
	case (q.keyID != 0) != (q.keyFile != ""):
		return errors.New("--key and --keys go together, as in --keys /etc/chrony/chrony.keys --key 1")
	}
	return q.readSecrets()
}

func (q *query) readSecrets() error {
	if q.keyFile != "" {
		file, err := keys.Read(q.keyFile)
		if err != nil {
			return err
		}
		q.options.Key = file.Key(q.keyID)
		if q.options.Key == nil {
			return fmt.Errorf("%s has no usable key %d", q.keyFile, q.keyID)
		}
	}
	if q.caFile != "" {
		bundle, err := text.ReadFile(q.caFile, 16<<20)
		if err != nil {
			return err
		}
		q.roots = x509.NewCertPool()
		found := q.roots.AppendCertsFromPEM(bundle)
		if !found {
			return fmt.Errorf("%s has no PEM certificate", q.caFile)
		}
	}
	return nil
}

// open returns what to take measurements from, and its name.
func (q *query) open(ctx context.Context, host string) (a asker, name string, err error) {
	network, port := "ip", q.port
	if q.ipv4 {
		network = "ip4"
	} else if q.ipv6 {
		network = "ip6"
	}
	if q.nts {
		q.options.NTS, err = q.establish(ctx, network, host)
		if err != nil {
			return nil, "", err
		}
		host = q.options.NTS.Server
		if !q.ptp {
			port = q.options.NTS.Port
		}
		q.options.Version, q.options.Negotiate = q.options.NTS.Version, false
	}
	server, err := client.Resolve(ctx, network, host, port)
	switch {
	case err != nil:
	case q.listen:
		a, err = client.Listen(server, q.options)
	case q.manycast:
		a, err = client.Discover(server, q.options)
	default:
		a, err = client.Dial(server, q.options)
	}
	return a, server.String(), err
}

func (q *query) establish(ctx context.Context, network, host string) (*nts.Session, error) {
	address, err := client.Resolve(ctx, network, host, q.ntsPort)
	if err != nil {
		return nil, err
	}
	name, _, _ := client.SplitPort(host, q.ntsPort) // Resolve has checked it
	versions := []uint8{q.options.Version}
	if q.options.Negotiate {
		versions = []uint8{5, 4}
	}
	ctx, cancel := context.WithTimeout(ctx, max(q.timeout, 10*time.Second))
	defer cancel()
	session, err := nts.Establish(ctx, address.String(), name, q.roots, versions...)
	if err == nil {
		return session, nil
	}
	err = fmt.Errorf("NTS key establishment with %s: %w", address, err)
	if _, distrusted := errors.AsType[*tls.CertificateVerificationError](err); distrusted {
		return nil, exitError{err, exitAuthentication}
	}
	return nil, err
}
