package nts

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"xdpntp/internal/ntp"
)

// The limits on key establishment. It shares the processor with the workers,
// and the process's descriptors with everything.
const (
	maxConnections       = 512
	maxClientConnections = 64
	connectionTimeout    = 5 * time.Second
	handshakesPerSecond  = 500
)

// KESettings is what a KEServer needs to know, and may be told again.
type KESettings struct {
	Certificate *tls.Certificate
	Ring        *Ring
	Allows      func(netip.Addr) bool
	// Serves says which of this host's addresses may be asked. If it is nil, all may.
	Serves  func(netip.Addr) bool
	NTPPort uint16
	NTPv5   bool
}

// The results of a connection.
const (
	resultOK = iota
	resultDenied
	resultBusy
	resultTLS
	resultBadRequest
	resultUnsupported
)

var resultNames = [...]string{"ok", "denied", "busy", "tls_failed", "bad_request", "unsupported"}

// KEServer establishes keys (section 4).
type KEServer struct {
	settings atomic.Pointer[KESettings]
	results  [len(resultNames)]atomic.Uint64

	mu      sync.Mutex
	open    int
	clients map[netip.Prefix]int
}

// Configure applies settings to the connections that come next.
func (s *KEServer) Configure(settings *KESettings) { s.settings.Store(settings) }

// Results counts connections by how they ended.
func (s *KEServer) Results() map[string]uint64 {
	results := make(map[string]uint64)
	for i, name := range resultNames {
		results[name] = s.results[i].Load()
	}
	return results
}

// Serve runs until the context ends, and closes the listener.
func (s *KEServer) Serve(ctx context.Context, listener net.Listener) {
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	var connections sync.WaitGroup
	defer connections.Wait()
	pace := rate.NewLimiter(handshakesPerSecond, handshakesPerSecond/10)
	config := &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{alpn}, SessionTicketsDisabled: true,
		// This runs once the client has said hello, before the costly part.
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			return s.settings.Load().Certificate, pace.Wait(hello.Context())
		},
	}
	for ctx.Err() == nil {
		conn, err := listener.Accept()
		if err != nil {
			time.Sleep(10 * time.Millisecond) // out of descriptors, or stopping
			continue
		}
		from := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("")
		client, _ := from.Prefix(min(from.BitLen(), 64))
		asked := conn.LocalAddr().(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("")
		settings := s.settings.Load()
		switch {
		case !settings.Allows(from), settings.Serves != nil && !settings.Serves(asked):
			s.results[resultDenied].Add(1)
		case !s.enter(client):
			s.results[resultBusy].Add(1)
		default:
			connections.Go(func() {
				defer s.leave(client)
				s.results[s.establish(ctx, tls.Server(conn, config))].Add(1)
			})
			continue
		}
		conn.Close()
	}
}

func (s *KEServer) enter(client netip.Prefix) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open >= maxConnections || s.clients[client] >= maxClientConnections {
		return false
	}
	if s.clients == nil {
		s.clients = make(map[netip.Prefix]int)
	}
	s.open, s.clients[client] = s.open+1, s.clients[client]+1
	return true
}

func (s *KEServer) leave(client netip.Prefix) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open, s.clients[client] = s.open-1, s.clients[client]-1; s.clients[client] == 0 {
		delete(s.clients, client)
	}
}

func (s *KEServer) establish(ctx context.Context, conn *tls.Conn) (result int) {
	ctx, cancel := context.WithTimeout(ctx, connectionTimeout)
	defer cancel()
	context.AfterFunc(ctx, func() { conn.NetConn().Close() })
	defer conn.Close()
	// This leaves time to tell a slow client that its request is bad (section 4.1.3).
	if conn.SetReadDeadline(time.Now().Add(connectionTimeout-time.Second)) != nil || conn.HandshakeContext(ctx) != nil ||
		conn.ConnectionState().NegotiatedProtocol != alpn {
		return resultTLS
	}
	request, err := readMessage(conn, maxRequestLen)
	if err != nil {
		request = nil // which is a bad request like any other
	}
	response, result := respond(request, s.settings.Load(), func(protocol uint16) (sessionKeys, error) { return exportKeys(conn, protocol) })
	if _, writeErr := conn.Write(response); writeErr != nil && (err == nil || errors.Is(err, net.ErrClosed)) {
		return resultTLS
	}
	return result
}

// respond negotiates (section 4.1).
func respond(request []keRecord, s *KESettings, export func(protocol uint16) (sessionKeys, error)) (response []byte, result int) {
	end := func(b []byte) []byte { return appendRecord(b, critical|recordEnd, nil) }
	refuse := func(code uint16) ([]byte, int) {
		return end(appendRecord(nil, critical|recordError, numbers(code))), resultBadRequest
	}
	var (
		lists [recordAEAD + 1][]uint16
		draft string
	)
	for _, r := range request {
		switch r.kind {
		case recordProtocol, recordAEAD:
			if lists[r.kind] != nil || len(r.body) == 0 || len(r.body)%2 != 0 {
				return refuse(errorBadRequest)
			}
			lists[r.kind] = r.numbers()
		case recordError, recordWarning, recordCookie:
			return refuse(errorBadRequest)
		case recordDraft:
			draft = string(r.body)
		case recordServer, recordPort: // wishes, which a server may ignore
		default:
			if r.critical {
				return refuse(errorUnknownCritical)
			}
		}
	}
	chosen := slices.IndexFunc(lists[recordProtocol], func(p uint16) bool {
		return p == protocolV4 || p == protocolV5 && s.NTPv5 && draft == ntp.Draft
	})
	switch {
	case lists[recordProtocol] == nil || chosen >= 0 && lists[recordAEAD] == nil:
		return refuse(errorBadRequest)
	case chosen < 0:
		return end(appendRecord(nil, critical|recordProtocol, nil)), resultUnsupported
	}
	protocol := lists[recordProtocol][chosen]
	response = appendRecord(nil, critical|recordProtocol, numbers(protocol))
	if !slices.Contains(lists[recordAEAD], aeadSIV) {
		return end(appendRecord(response, critical|recordAEAD, nil)), resultUnsupported
	}
	keys, err := export(protocol)
	if err != nil {
		return nil, resultTLS
	}
	response = appendRecord(response, critical|recordAEAD, numbers(aeadSIV))
	if s.NTPPort != ntp.Port {
		response = appendRecord(response, critical|recordPort, numbers(s.NTPPort))
	}
	var (
		random nonces
		cookie [cookieLen]byte
	)
	for range maxCookies {
		s.Ring.seal(cookie[:], &keys, random.next())
		response = appendRecord(response, recordCookie, cookie[:])
	}
	return end(response), resultOK
}
