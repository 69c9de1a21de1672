// Package certs reads certificates and their keys, and says what is wrong with them.
package certs

import (
	"bytes"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"
)

// Pair is a certificate chain and its key.
type Pair struct {
	tls.Certificate
	// Path is the chain's file.
	Path  string
	chain []*x509.Certificate
	// unusable is why TLS 1.3 cannot sign with the key, or nil.
	unusable error
}

const (
	// Go signs with no shorter RSA key than leastRSABits, and many clients refuse one under goodRSABits.
	leastRSABits = 1024
	goodRSABits  = 2048
)

// Read refuses files that are not a chain and its key.
func Read(chainPath, keyPath string) (*Pair, error) {
	chain, err := readChain(chainPath)
	if err != nil {
		return nil, err
	}
	key, err := readKey(keyPath)
	if err != nil {
		return nil, err
	}
	if bits := rsaBits(chain[0]); bits < leastRSABits {
		return nil, fmt.Errorf("%s has an RSA key of %d bits, which is too weak to use; make one of %d bits or more", chainPath, bits, goodRSABits)
	}
	pair := &Pair{Path: chainPath, chain: chain}
	pair.Certificate, err = match(chain[0], key)
	if err != nil {
		return nil, mismatch(chain, key, chainPath, keyPath, err)
	}
	for _, c := range chain[1:] {
		pair.Certificate.Certificate = append(pair.Certificate.Certificate, c.Raw)
	}
	pair.Leaf = chain[0]
	pair.unusable = tryHandshake(pair.Certificate)
	return pair, nil
}

// tryHandshake makes one with ourselves, in memory.
func tryHandshake(certificate tls.Certificate) error {
	near, far := net.Pipe()
	defer near.Close()
	go func() {
		defer far.Close()
		_ = tls.Client(far, &tls.Config{InsecureSkipVerify: true}).Handshake() // the server's error says more
	}()
	_ = near.SetDeadline(time.Now().Add(time.Minute)) // a pipe always can
	return tls.Server(near, &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS13, SessionTicketsDisabled: true}).Handshake()
}

func readKey(path string) ([]byte, error) {
	blocks, err := readBlocks(path)
	if err != nil {
		return nil, err
	}
	for _, b := range blocks {
		if b.Type == "ENCRYPTED PRIVATE KEY" || b.Headers["Proc-Type"] != "" {
			return nil, fmt.Errorf("%s is encrypted with a passphrase; take that off with `openssl pkey`", path)
		}
		if strings.HasSuffix(b.Type, "PRIVATE KEY") {
			return pem.EncodeToMemory(b.Block), nil
		}
	}
	return nil, fmt.Errorf("%s has no private key, but a %.40q", path, blocks[0].Type)
}

func match(c *x509.Certificate, key []byte) (tls.Certificate, error) {
	return tls.X509KeyPair(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Raw}), key)
}

func mismatch(chain []*x509.Certificate, key []byte, chainPath, keyPath string, cause error) error {
	for i, c := range chain {
		_, err := match(c, key)
		if err == nil {
			return fmt.Errorf("%s is in the wrong order: the server's own certificate is number %d, and must come first", chainPath, i+1)
		}
	}
	return fmt.Errorf("%s is not the key of %s: %w", keyPath, chainPath, cause)
}

// rsaBits takes any other kind of key to be strong.
func rsaBits(c *x509.Certificate) int {
	if key, ok := c.PublicKey.(*rsa.PublicKey); ok {
		return key.N.BitLen()
	}
	return goodRSABits
}

// Names returns those that clients may ask for.
func (p *Pair) Names() []string {
	names := slices.Clone(p.Leaf.DNSNames)
	for _, address := range p.Leaf.IPAddresses {
		names = append(names, address.String())
	}
	return names
}

// Faults says why clients would refuse the server's own certificate at a time.
func (p *Pair) Faults(now time.Time) (faults []string) {
	if now.After(p.Leaf.NotAfter) {
		faults = append(faults, fmt.Sprintf("%s expired on %s", p.Path, p.Leaf.NotAfter.Format(time.DateTime)))
	}
	if now.Before(p.Leaf.NotBefore) {
		faults = append(faults, fmt.Sprintf("%s is not valid before %s", p.Path, p.Leaf.NotBefore.Format(time.DateTime)))
	}
	if bits := rsaBits(p.Leaf); bits < goodRSABits {
		faults = append(faults, fmt.Sprintf("%s has an RSA key of only %d bits, which clients refuse", p.Path, bits))
	}
	if p.unusable != nil {
		faults = append(faults, fmt.Sprintf("%s has a key that TLS 1.3 cannot use (%v); make one with P-256, P-384, Ed25519 or RSA", p.Path, p.unusable))
	}
	if usage := p.Leaf.KeyUsage; usage != 0 && usage&x509.KeyUsageDigitalSignature == 0 && !p.Leaf.IsCA {
		faults = append(faults, p.Path+" has a key that TLS 1.3 cannot use, since its key usage rules out signatures")
	}
	if len(p.Names()) == 0 {
		faults = append(faults, p.Path+" has no subject alternative name, which most clients need")
	}
	forServers := func(u x509.ExtKeyUsage) bool { return u == x509.ExtKeyUsageServerAuth || u == x509.ExtKeyUsageAny }
	if len(p.Leaf.ExtKeyUsage)+len(p.Leaf.UnknownExtKeyUsage) > 0 && !slices.ContainsFunc(p.Leaf.ExtKeyUsage, forServers) {
		faults = append(faults, p.Path+" is not for servers, by its extended key usage")
	}
	return faults
}

// Overdue returns when a renewal should have come: with a quarter of the certificate's life left, or a week if that is less.
func (p *Pair) Overdue() time.Time {
	const week = 7 * 24 * time.Hour
	return p.Leaf.NotAfter.Add(-min(p.Leaf.NotAfter.Sub(p.Leaf.NotBefore)/4, week))
}

// Warnings is Faults, and what some clients may refuse in the rest of the chain.
func (p *Pair) Warnings(now time.Time) []string {
	warnings := p.Faults(now)
	if len(p.chain) == 1 && !bytes.Equal(p.Leaf.RawIssuer, p.Leaf.RawSubject) {
		warnings = append(warnings, fmt.Sprintf("%s lacks its intermediate certificate, %q, so only clients that have that can verify it; "+
			"use the full chain, such as certbot's fullchain.pem", p.Path, p.Leaf.Issuer.String()))
	}
	if now.After(p.Overdue()) && !now.After(p.Leaf.NotAfter) {
		warnings = append(warnings, fmt.Sprintf("%s expires on %s, and has not been renewed", p.Path, p.Leaf.NotAfter.Format(time.DateTime)))
	}
	for i, c := range p.chain[1:] {
		if now.After(c.NotAfter) {
			warnings = append(warnings, fmt.Sprintf("certificate %d in %s expired on %s", i+2, p.Path, c.NotAfter.Format(time.DateTime)))
		}
		if !bytes.Equal(p.chain[i].RawIssuer, c.RawSubject) {
			warnings = append(warnings, fmt.Sprintf("certificate %d in %s is not the issuer of the one before it", i+2, p.Path))
		}
	}
	return warnings
}

// Describe gives a line for the pair, and one for each certificate in its chain.
func (p *Pair) Describe() []string {
	lines := []string{fmt.Sprintf("NTS certificate %s, for %s", p.Path, strings.Join(p.Names(), ", "))}
	for i, c := range p.chain {
		lines = append(lines, fmt.Sprintf("  %d. %s, issued by %s, expires %s", i+1, c.Subject, c.Issuer, c.NotAfter.Format(time.DateOnly)))
	}
	return lines
}
