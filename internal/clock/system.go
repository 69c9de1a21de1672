package clock

import (
	"context"
	"time"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
)

// kernelSource serves the system clock while adjtimex calls it synchronised,
// as it does under systemd-timesyncd or phc2sys.
type kernelSource struct{}

const (
	// The kernel knows no stratum. Most hosts that follow public servers have this one.
	kernelStratum = 3

	// By convention 127.127.1.x names the local clock, and so does LOCL at stratum 1.
	kernelID       ntp.ReferenceID = 0x7f7f0100
	localID        ntp.ReferenceID = 0x7f7f0101
	localPrimaryID ntp.ReferenceID = 0x4c4f434c
)

func (kernelSource) read(context.Context) (reading, error) {
	r := systemReading(kindKernel, kernelStratum, kernelID)
	discipline, err := sysclock.ReadDiscipline()
	r.leap, r.basis = discipline.Leap, byKernel
	// systemd-timesyncd reports no error while the kernel slews out up to 0.4 s.
	r.rootDispersion = discipline.MaxError + discipline.Remaining.Abs()
	if !discipline.Synchronised {
		r.leap, r.problem = ntp.LeapUnsynchronised, "adjtimex says that the system clock is not synchronised"
	}
	return r, err
}

func (kernelSource) close() {}

// isLocalClock reports whether a daemon's reference ID says that it follows nothing but the system clock.
func isLocalClock(id ntp.ReferenceID) bool {
	return id == localID || id == localPrimaryID || id == kernelID
}

// localSource vouches for the system clock, whatever it says.
type localSource struct{ stratum uint8 }

func (s localSource) read(context.Context) (reading, error) {
	if s.stratum == 1 {
		return systemReading(kindLocal, 1, localPrimaryID), nil
	}
	return systemReading(kindLocal, s.stratum, localID), nil
}

func (localSource) close() {}

func systemReading(name string, stratum uint8, id ntp.ReferenceID) reading {
	now := sysclock.Now()
	return reading{
		at: now, source: name, stratum: stratum, referenceID: id, next: time.Second, basis: byDefinition,
		reference: ntp.FromTime(now.Wall().Add(-time.Second)),
	}
}
