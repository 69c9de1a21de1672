package ntp

import (
	"time"
)

// In version 5, a Header's Reference is the server cookie, its Origin is the
// client cookie, and its ReferenceID holds the timescale, the era and the flags.

// Draft names the wire format of version 5.
const Draft = "draft-ietf-ntp-ntpv5-09"

// SpeaksDraft reports whether a draft has that wire format. -08 has; -10 gives the flags other meanings.
func SpeaksDraft(name []byte) bool {
	return string(name) == Draft || string(name) == "draft-ietf-ntp-ntpv5-08"
}

// UpgradeMarker is the reference time with which an older version asks, and
// says, whether the server has version 5.
const UpgradeMarker = Timestamp(0x4e545035_44524654) // "NTP5DRFT"

// Timescale is what a version 5 timestamp counts.
type Timescale uint8

// The timescales.
const (
	UTC                  = Timescale(0)
	AtomicTime           = Timescale(1)
	UT1        Timescale = 2
	Smeared              = Timescale(3)
)

func (s Timescale) String() string {
	return [...]string{"utc", "tai", "ut1", "smeared", "unknown"}[min(s, Smeared+1)]
}

// The flags of version 5.
const (
	FlagSynchronised = uint16(1)
	FlagInterleaved  = uint16(2)
	FlagNAK          = uint16(4)
)

// Timescale returns a version 5 header's.
func (h *Header) Timescale() Timescale { return Timescale(h.ReferenceID >> 24) }

// Era returns that of a version 5 header's receive time.
func (h *Header) Era() uint8 { return uint8(h.ReferenceID >> 16) }

// Flags returns a version 5 header's.
func (h *Header) Flags() uint16 { return uint16(h.ReferenceID) }

func (h *Header) set5(scale Timescale, era uint8, flags uint16) {
	h.ReferenceID = ReferenceID(scale)<<24 | ReferenceID(era)<<16 | ReferenceID(flags)
}

// Root returns the root delay and dispersion of any version.
func (h *Header) Root() (delay, dispersion time.Duration) {
	if h.Version == 5 { // 4.28 fixed point
		return time.Duration(uint64(h.RootDelay) * 1e9 >> 28), time.Duration(uint64(h.RootDispersion) * 1e9 >> 28)
	}
	return h.RootDelay.Duration(), h.RootDispersion.Duration()
}

// PairKey returns the key of the pair that was saved with a reply, or a
// timestamp that is not marked as saved.
func (h *Header) PairKey() Timestamp {
	if h.Version != 5 || !h.Reference.Saved() {
		return h.Receive
	}
	// The cookie has the key's lower bits, and the receive time is the key plus whole seconds.
	return h.Receive - (h.Receive-h.Reference)&(1<<CookieScaleShift-1)
}
