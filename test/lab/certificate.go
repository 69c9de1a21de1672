package lab

import (
	"cmp"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"net/netip"
	"os"
	"time"

	"xdpntp/internal/protocol/nts"
)

// Issued is a certificate and its key.
type Issued struct {
	*x509.Certificate
	Key crypto.Signer
}

// Issue makes a certificate that is good for an hour, unless the template says otherwise.
// With no issuer it signs itself, and with no key it gets one.
func (l *Lab) Issue(template x509.Certificate, key crypto.Signer, issuer *Issued) *Issued {
	var err error
	if key == nil {
		key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		l.Must(err)
	}
	if template.NotAfter.IsZero() {
		template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(time.Hour)
	}
	template.BasicConstraintsValid = true
	template.Subject.CommonName = cmp.Or(template.Subject.CommonName, "lab")
	issuer = cmp.Or(issuer, &Issued{&template, key})
	raw, err := x509.CreateCertificate(rand.Reader, &template, issuer.Certificate, key.Public(), issuer.Key)
	l.Must(err)
	certificate, err := x509.ParseCertificate(raw)
	l.Must(err)
	return &Issued{certificate, key}
}

// PEM returns the certificate's.
func (i *Issued) PEM() string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: i.Raw}))
}

// KeyPEM returns the key's.
func (i *Issued) KeyPEM() string {
	private, _ := x509.MarshalPKCS8PrivateKey(i.Key) // it takes every kind that can sign a certificate
	return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))
}

// Certificate makes a self-signed certificate for the wire's server addresses.
func (w *Wire) Certificate() (certFile, keyFile string) {
	h := w.Server
	issued := h.Issue(x509.Certificate{IPAddresses: []net.IP{w.Server4.AsSlice(), w.Server6.AsSlice()}}, nil, nil)
	return h.File("cert.pem", issued.PEM()), h.File("key.pem", issued.KeyPEM())
}

// Session establishes NTS keys with the wire's server, trusting one certificate.
func (w *Wire) Session(certFile string, version uint8) *nts.Session {
	return w.SessionAt(nts.Port, certFile, version)
}

// SessionAt is Session with another port.
func (w *Wire) SessionAt(port uint16, certFile string, version uint8) (session *nts.Session) {
	trusted, err := os.ReadFile(certFile)
	w.Client.Must(err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(trusted)
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	w.Client.Do(func() (err error) {
		session, err = nts.Establish(ctx, netip.AddrPortFrom(w.Server4, port).String(), w.Server4.String(), roots, version)
		return err
	})
	return session
}
