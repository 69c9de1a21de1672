package nts

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"slices"

	"xdpntp/internal/protocol/ntp"
)

// ErrNoCookies means that every cookie is spent, and keys must be established again.
var ErrNoCookies = errors.New("no NTS cookie is left")

// Session is a client's keys and cookies.
type Session struct {
	// Server and Port say where to send NTP, and Version in which.
	Server  string
	Port    uint16
	Version uint8

	keys     sessionKeys
	cookies  [][]byte
	uniqueID [minUniqueID]byte
	nonces   nonces
	batch    Batch
	field    authenticator
}

// Establish gets a session from a server, for the first of some NTP versions
// that it has. roots may be nil for the system's.
func Establish(ctx context.Context, address, name string, roots *x509.CertPool, versions ...uint8) (*Session, error) {
	dialer := tls.Dialer{Config: &tls.Config{ServerName: name, RootCAs: roots, MinVersion: tls.VersionTLS13, NextProtos: []string{alpn}}}
	plain, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	conn := plain.(*tls.Conn)
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { plain.Close() })()

	var protocols []uint16
	for _, version := range versions {
		protocol := protocolV4
		if version == 5 {
			protocol = protocolV5
		}
		protocols = append(protocols, protocol)
	}
	request := appendRecord(appendRecord(nil, critical|recordProtocol, numbers(protocols...)), critical|recordAEAD, numbers(AEADs...))
	request = appendRecord(request, recordTrueExport, nil)
	if slices.Contains(protocols, protocolV5) {
		request = appendRecord(request, recordDraft, []byte(ntp.Draft))
	}
	_, err = conn.Write(appendRecord(request, critical|recordEnd, nil))
	if err != nil {
		return nil, err
	}
	response, err := readMessage(conn, maxResponseLen)
	if err != nil {
		return nil, fmt.Errorf("reading the response: %w", err)
	}
	s := &Session{Server: conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().String(), Port: ntp.Port}
	agreed, err := s.take(response, protocols)
	if err == nil {
		s.keys, err = exportKeys(conn, agreed)
	}
	return s, err
}

func (s *Session) take(response []keRecord, offered []uint16) (agreed terms, err error) {
	var protocols, aeads []uint16
	for _, r := range response {
		switch values := r.numbers(); {
		case r.kind == recordProtocol:
			protocols = values
		case r.kind == recordAEAD:
			aeads = values
		case r.kind == recordCookie:
			if len(r.body) > 256 || len(r.body)%4 != 0 {
				return agreed, fmt.Errorf("the server gives a cookie of %d bytes", len(r.body))
			}
			s.cookies = append(s.cookies, r.body)
		case r.kind == recordTrueExport:
			agreed.trueExport = true
		case r.kind == recordServer:
			s.Server = string(r.body)
		case r.kind == recordPort && len(values) == 1:
			s.Port = values[0]
		case r.kind == recordError || r.kind == recordWarning:
			return agreed, fmt.Errorf("the server refuses with code %v", values)
		case r.critical:
			return agreed, fmt.Errorf("the server sends a critical record of unknown type %d", r.kind)
		}
	}
	switch {
	case len(protocols) != 1 || !slices.Contains(offered, protocols[0]):
		return agreed, errors.New("the server does not have NTS for this NTP version")
	case len(aeads) != 1 || !slices.Contains(AEADs, AEAD(aeads[0])):
		return agreed, errors.New("the server has none of our AEAD algorithms")
	case len(s.cookies) == 0:
		return agreed, errors.New("the server gives no cookie")
	}
	s.Version = 4
	if protocols[0] == protocolV5 {
		s.Version = 5
	}
	agreed.protocol, agreed.aead = protocols[0], AEAD(aeads[0])
	s.keys.aead = agreed.aead
	return agreed, nil
}

// AEAD returns the algorithm that was agreed on.
func (s *Session) AEAD() AEAD { return s.keys.aead }

// Sign ends a request, spending a cookie and asking for as many as are missing.
func (s *Session) Sign(request []byte) ([]byte, error) {
	if len(s.cookies) == 0 {
		return nil, ErrNoCookies
	}
	rand.Read(s.uniqueID[:])
	request = appendCopy(appendCopy(request, ntp.FieldUniqueID, s.uniqueID[:]), ntp.FieldCookie, s.cookies[0])
	const room = 1200 // for any path, in one piece
	for missing := maxCookies - len(s.cookies); missing > 0 && len(request)+len(s.cookies[0])+authenticatorLen(s.keys.aead) < room; missing-- {
		request, _ = ntp.AppendField(request, ntp.FieldPlaceholder, len(s.cookies[0]))
	}
	s.cookies = s.cookies[1:]
	request = s.field.append(&s.batch, request, &s.keys, toServer, s.nonces.next(), nil)
	s.batch.Seal()
	return request, nil
}

// Verify authenticates the reply to the last request, and keeps its cookies.
// The error is ErrNAK if the server says that it could not do the same.
func (s *Session) Verify(reply *ntp.Packet) error {
	ours := false
	for kind, body, rest, ok := reply.Fields.Next(); ok; kind, body, rest, ok = rest.Next() {
		ours = ours || kind == ntp.FieldUniqueID && bytes.Equal(body, s.uniqueID[:])
	}
	if !ours {
		return errors.New("the reply lacks our NTS unique ID")
	}
	if reply.Authenticator == nil && reply.IsNAK() {
		return ErrNAK
	}
	s.field.open(&s.batch, reply, &s.keys, toClient)
	s.batch.Open()
	if !s.field.verified {
		return errors.New("the NTS authenticator does not verify")
	}
	for kind, body, rest, ok := s.field.fields.Next(); ok; kind, body, rest, ok = rest.Next() {
		if kind == ntp.FieldCookie && len(s.cookies) < maxCookies {
			s.cookies = append(s.cookies, slices.Clone(body))
		}
	}
	return nil
}
