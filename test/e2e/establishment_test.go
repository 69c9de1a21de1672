package e2e_test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"testing"

	"xdpntp/internal/protocol/nts"
)

// certificateAt returns the one that a client is shown when it asks for a name.
func (s *secured) certificateAt(name string) *x509.Certificate {
	plain := s.Client.Dial("tcp", netip.AddrPortFrom(s.Server4, nts.Port).String())
	conn := tls.Client(plain, &tls.Config{ServerName: name, InsecureSkipVerify: true, NextProtos: []string{"ntske/1"}})
	defer conn.Close()
	s.Client.Must(conn.Handshake())
	return conn.ConnectionState().PeerCertificates[0]
}

func TestKeyEstablishmentFollowsTheRules(t *testing.T) {
	s := newSecured(t)
	for _, flag := range []string{"--allow", "--address"} {
		daemon := s.serve(flag, "2001:db8::/64")
		for server, want := range map[netip.Addr]bool{s.Server4: false, s.Server6: true} {
			plain := s.Client.Dial("tcp", netip.AddrPortFrom(server, nts.Port).String())
			err := tls.Client(plain, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"ntske/1"}}).Handshake()
			if (err == nil) != want {
				t.Errorf("with %s, a handshake with %s: %v", flag, server, err)
			}
		}
		daemon.Stop()
	}
}

func TestEachNameGetsItsCertificate(t *testing.T) {
	s := newSecured(t)
	args := []string{"--state-dir", s.state}
	for _, name := range []string{"a.example", "*.b.example"} {
		issued := s.Server.Issue(x509.Certificate{DNSNames: []string{name}}, nil, nil)
		args = append(args, "--nts-cert", s.Server.File("cert,1.pem", issued.PEM()), "--nts-key", s.Server.File("key.pem", issued.KeyPEM()))
	}
	s.Serve(append(args, "--nts-cert", s.cert, "--nts-key", s.key)...)
	for name, want := range map[string]string{"a.example": "[a.example]", "X.b.example": "[*.b.example]", "c.example": "[a.example]", "": "[]"} {
		if got := fmt.Sprint(s.certificateAt(name).DNSNames); got != want {
			t.Errorf("%q gets %s, want %s", name, got, want)
		}
	}
}

func TestIdleConnectionsGiveWay(t *testing.T) {
	for _, greets := range []bool{false, true} {
		t.Run(fmt.Sprint("greets=", greets), func(t *testing.T) {
			s := newSecured(t)
			s.serve("--nts-handshakes", "100000", "--nts-connections", "128", "--nts-client-connections", "16")
			for n := range byte(8) {
				from := &net.TCPAddr{IP: net.IPv4(198, 18, 0, 100+n)}
				s.Client.AddAddress(s.Name, from.IP.String()+"/24")
				for range 16 {
					s.Client.Do(func() error {
						conn, err := (&net.Dialer{LocalAddr: from}).Dial("tcp", netip.AddrPortFrom(s.Server4, nts.Port).String())
						t.Cleanup(func() { conn.Close() })
						if err != nil || !greets {
							return err
						}
						return tls.Client(conn, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"ntske/1"}}).Handshake()
					})
				}
			}
			s.ntsClient(4).Ask()
			s.Server.Eventually(func() error {
				if got := s.Server.Status().NTS.Connections; got["evicted"] == 0 || got["busy"] != 0 {
					return fmt.Errorf("connections: %v", got)
				}
				return nil
			})
		})
	}
}
