// Package userspace serves NTP from Go: by workers for what the program hands
// over, and by a UDP socket for the rest. Each of its jobs has a package under internal.
package userspace

import (
	"net/netip"

	"xdpntp/internal/clock/cardclock"
	"xdpntp/internal/protocol/keys"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/protocol/nts"
	"xdpntp/maps"
	"xdpntp/userspace/internal/serving"
)

// Server is what the workers and the socket share. Call SetClock and SetGate before starting any.
type Server struct {
	state  serving.State
	clocks cardclock.Keeper
}

// Secrets is what requests are authenticated with. Either may be nil.
type Secrets struct {
	Keys    *keys.File
	Cookies *nts.Ring
}

// SetClock makes every loop serve from a new state. One goroutine at a time may call it.
func (s *Server) SetClock(state *ntp.Clock) { s.state.SetClock(state) }

// UseTables gives the loops the NTPv5 ID that the XDP program has on those tables.
// Call it after SetClock, from the same goroutine.
func (s *Server) UseTables(shared *maps.Shared) { s.state.UseTables(shared) }

// Clock returns the state that the loops serve from, or nil.
func (s *Server) Clock() *ntp.Clock { return s.state.Clock() }

// SetGate makes every loop follow a new policy.
func (s *Server) SetGate(gate *maps.Gate) { s.state.SetGate(gate) }

// SetSecrets makes every loop authenticate with new secrets.
func (s *Server) SetSecrets(secrets Secrets) { s.state.SetSecrets(serving.Secrets(secrets)) }

// Arrival is an interface, and a VLAN on it.
type Arrival = serving.Arrival

// SetVRFs gives the index of the VRF for each arrival that is in one. Routed replies, and the socket's, leave by that.
func (s *Server) SetVRFs(vrfs map[Arrival]uint32) { s.state.SetVRFs(vrfs) }

// SetScreened does nothing.
//
// Deprecated: XDP itself tells the socket which requests it has judged, in the tables that they share.
func (s *Server) SetScreened(func(ifindex uint32, asked netip.Addr) bool) {}
