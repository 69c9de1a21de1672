package lab

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"net"
	"net/netip"
	"os"
	"time"

	"xdpntp/internal/nts"
)

// Certificate makes a self-signed certificate for the wire's server addresses.
func (w *Wire) Certificate() (certFile, keyFile string) {
	h := w.Server
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	h.Must(err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []net.IP{w.Server4.AsSlice(), w.Server6.AsSlice()}, IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = "lab"
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	h.Must(err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	h.Must(err)
	return h.File("cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}))),
		h.File("key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})))
}

// Session establishes NTS keys with the wire's server, trusting one certificate.
func (w *Wire) Session(certFile string, version uint8) (session *nts.Session) {
	trusted, err := os.ReadFile(certFile)
	w.Client.Must(err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(trusted)
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	w.Client.Do(func() (err error) {
		session, err = nts.Establish(ctx, netip.AddrPortFrom(w.Server4, nts.Port).String(), w.Server4.String(), roots, version)
		return err
	})
	return session
}
