package userspace

import (
	"net/netip"
	"sync/atomic"

	"xdpntp/internal/keys"
	"xdpntp/internal/ntp"
	"xdpntp/internal/nts"
	"xdpntp/internal/phc"
	"xdpntp/internal/sysclock"
	"xdpntp/maps"
)

// Server is what the loops share. Call SetClock and SetGate before starting any.
type Server struct {
	time    atomic.Pointer[servedTime]
	gate    atomic.Pointer[maps.Gate]
	secrets atomic.Pointer[Secrets]
	clocks  phc.Keeper
}

type servedTime struct {
	clock    *ntp.Clock
	identity *ntp.Identity
}

// Secrets is what requests are authenticated with. Either may be nil.
type Secrets struct {
	Keys    *keys.File
	Cookies *nts.Ring
}

// SetClock makes every loop serve from a new state. One goroutine at a time may call it.
func (s *Server) SetClock(state *ntp.Clock) {
	var old servedTime
	if last := s.time.Load(); last != nil {
		old = *last
	}
	s.time.Store(&servedTime{state, old.identity.Next(old.clock, state, sysclock.Now().Mono)})
}

// UseTables gives the loops the NTPv5 ID that the XDP program has on those tables.
// Call it after SetClock, from the same goroutine.
func (s *Server) UseTables(shared *maps.Shared) {
	served := s.time.Load()
	s.time.Store(&servedTime{served.clock, served.identity.Named(shared.ServerID(), served.clock)})
}

// Clock returns the state that the loops serve from, or nil.
func (s *Server) Clock() *ntp.Clock {
	if served := s.time.Load(); served != nil {
		return served.clock
	}
	return nil
}

// SetGate makes every loop follow a new policy.
func (s *Server) SetGate(gate *maps.Gate) { s.gate.Store(gate) }

// SetSecrets makes every loop authenticate with new secrets.
func (s *Server) SetSecrets(secrets Secrets) { s.secrets.Store(&secrets) }

// SetScreened does nothing.
//
// Deprecated: XDP itself tells the socket which requests it has judged, in the tables that they share.
func (s *Server) SetScreened(func(ifindex uint32, asked netip.Addr) bool) {}
