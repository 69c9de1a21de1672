package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const day = 24 * time.Hour

var issued = time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)

func readPair(t *testing.T, curve elliptic.Curve, life time.Duration, issuer string) *Pair {
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	key, err := ecdsa.GenerateKey(curve, rand.Reader)
	must(err)
	leaf := &x509.Certificate{Subject: pkix.Name{CommonName: "leaf"}, DNSNames: []string{"ntp.example"}, NotBefore: issued, NotAfter: issued.Add(life)}
	certificate, err := x509.CreateCertificate(rand.Reader, leaf, &x509.Certificate{Subject: pkix.Name{CommonName: issuer}}, key.Public(), key)
	must(err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(err)
	path := filepath.Join(t.TempDir(), "both.pem")
	both := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...)
	must(os.WriteFile(path, both, 0o600))
	pair, err := Read(path, path)
	must(err)
	return pair
}

func TestWarnings(t *testing.T) {
	for _, c := range []struct {
		curve     elliptic.Curve
		life, age time.Duration
		issuer    string
		want      string
	}{
		{elliptic.P256(), 90 * day, 80 * day, "leaf", ""},
		{elliptic.P256(), 90 * day, 84 * day, "leaf", "has not been renewed"},
		{elliptic.P256(), 6 * day, 4 * day, "leaf", ""},
		{elliptic.P256(), 6 * day, 5 * day, "leaf", "has not been renewed"},
		{elliptic.P256(), 6 * day, 7 * day, "leaf", "expired"},
		{elliptic.P256(), 6 * day, -day, "leaf", "not valid before"},
		{elliptic.P256(), 6 * day, day, "R11", `lacks its intermediate certificate, "CN=R11"`},
		{elliptic.P224(), 6 * day, day, "leaf", "TLS 1.3 cannot use"},
	} {
		got := strings.Join(readPair(t, c.curve, c.life, c.issuer).Warnings(issued.Add(c.age)), "; ")
		if !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("at %s of %s: %q, want %q", c.age, c.life, got, c.want)
		}
	}
}
