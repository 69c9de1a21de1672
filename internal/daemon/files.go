package daemon

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/config"
	"xdpntp/internal/protocol/certs"
	"xdpntp/internal/protocol/keys"
	"xdpntp/internal/protocol/nts"
)

// files is what a configuration's key, certificate and token files come to.
type files struct {
	keys         *keys.File
	certificates []certificate
	tokens       nts.Tokens
	// ntsConnections is as many as the limit on open files allows.
	ntsConnections int
	warnings       []string
}

type certificate struct {
	*certs.Pair
	chainPath, keyPath string
	// stamp changes when either file does.
	stamp  string
	looked time.Time
	// passedOver says why the files' certificate is not the one that is served, or is nil.
	passedOver error
}

// readFiles is how `validate`, `serve` and a reload all read them. It changes nothing.
func readFiles(c *config.Config) (f files, err error) {
	err = f.readKeys(c)
	var tooFew string
	f.ntsConnections, tooFew = fitDescriptors(c)
	if tooFew != "" {
		f.warnings = append(f.warnings, tooFew)
	}
	if err != nil || len(c.NTSCerts) == 0 {
		return f, err
	}
	for i, chainPath := range c.NTSCerts {
		next := certificate{chainPath: chainPath, keyPath: c.NTSKeys[i], looked: time.Now()}
		next.stamp = next.stampNow()
		next.Pair, err = certs.Read(next.chainPath, next.keyPath)
		if err != nil {
			return f, fmt.Errorf("the NTS certificate: %w", err)
		}
		f.certificates = append(f.certificates, next)
	}
	if c.NTSPoolTokens != "" {
		f.tokens, err = nts.ReadTokens(c.NTSPoolTokens)
		if err != nil {
			return f, fmt.Errorf("nts-pool-tokens: %w", err)
		}
		if len(f.tokens) == 0 {
			f.warnings = append(f.warnings, c.NTSPoolTokens+" has no token, so no NTS pool is served")
		}
	}
	return f, nts.CheckStore(c.StateDir)
}

// certificateWarnings are those that hold now.
func (f *files) certificateWarnings() (warnings []string) {
	for _, c := range f.certificates {
		warnings = append(warnings, c.Warnings(time.Now())...)
		if c.passedOver != nil {
			warnings = append(warnings, fmt.Sprintf("%s, since its renewal cannot be used: %v", keepingCertificate, c.passedOver))
		}
	}
	return warnings
}

func (f *files) readKeys(c *config.Config) (err error) {
	if c.Keys != "" {
		f.keys, err = keys.Read(c.Keys)
		if err != nil {
			return fmt.Errorf("keys: %w", err)
		}
		f.warnings = f.keys.Warnings()
	}
	for _, t := range slices.Concat(c.Peers, c.Broadcasts) {
		if t.KeyID != 0 && f.keys.Key(t.KeyID) == nil {
			return fmt.Errorf("%s is to use key %d, which no --keys file has", t.Address.Addr(), t.KeyID)
		}
	}
	return nil
}

func (c *certificate) stampNow() (stamp string) {
	for _, path := range []string{c.chainPath, c.keyPath} {
		var info unix.Stat_t
		_ = unix.Stat(path, &info)                          // a file that is gone has a stamp of zeros
		stamp += fmt.Sprint(info.Ino, info.Ctim, info.Size) // a chmod counts too
	}
	return stamp
}
