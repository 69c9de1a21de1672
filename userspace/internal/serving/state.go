// Package serving holds what every serving loop reads: the clock state, the policy and the secrets.
package serving

import (
	"sync/atomic"

	"xdpntp/internal/protocol/keys"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/protocol/nts"
	"xdpntp/maps"
)

// State is what the loops share. Call SetClock and SetGate before starting any.
type State struct {
	time    atomic.Pointer[servedTime]
	gate    atomic.Pointer[maps.Gate]
	secrets atomic.Pointer[Secrets]
	vrfs    atomic.Pointer[map[Arrival]uint32]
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
func (s *State) SetClock(state *ntp.Clock) {
	var old servedTime
	if last := s.time.Load(); last != nil {
		old = *last
	}
	s.time.Store(&servedTime{state, old.identity.Next(state)})
}

// UseTables gives the loops the NTPv5 ID that the XDP program has on those tables.
// Call it after SetClock, from the same goroutine.
func (s *State) UseTables(shared *maps.Shared) {
	served := s.time.Load()
	s.time.Store(&servedTime{served.clock, served.identity.Named(shared.ServerID(), served.clock)})
}

// Clock returns the state that the loops serve from, or nil.
func (s *State) Clock() *ntp.Clock {
	if served := s.time.Load(); served != nil {
		return served.clock
	}
	return nil
}

// SetGate makes every loop follow a new policy.
func (s *State) SetGate(gate *maps.Gate) { s.gate.Store(gate) }

// SetSecrets makes every loop authenticate with new secrets.
func (s *State) SetSecrets(secrets Secrets) { s.secrets.Store(&secrets) }

// Gate returns the policy.
func (s *State) Gate() *maps.Gate { return s.gate.Load() }

// Secrets returns them, or nil.
func (s *State) Secrets() *Secrets { return s.secrets.Load() }

// Arrival is an interface, and a VLAN on it.
type Arrival struct {
	Ifindex int
	VLAN    maps.VLAN
}

// SetVRFs gives the index of the VRF for each arrival that is in one.
func (s *State) SetVRFs(vrfs map[Arrival]uint32) { s.vrfs.Store(&vrfs) }

// VRF returns an arrival's, or 0.
func (s *State) VRF(at Arrival) uint32 {
	vrfs := s.vrfs.Load()
	if vrfs == nil {
		return 0
	}
	return (*vrfs)[at]
}
