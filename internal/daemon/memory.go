package daemon

import (
	"os"
	"runtime/debug"
	"runtime/metrics"
)

// spareMemory has garbage collected promptly until settleMemory, since a reload holds two lists of rules at once.
func spareMemory(rules int) {
	const percent, many = 10, 20_000
	if rules >= many && os.Getenv("GOGC") == "" {
		debug.SetGCPercent(percent)
	}
}

// settleMemory gives back what loading the programs and the rules has left behind. With NTS it then spends some
// memory on speed: handshakes leave garbage, and with a small heap the collector would run hundreds of times a second.
func settleMemory(nts bool) {
	const (
		garbageForNTS, garbage = 16 << 20, 4 << 20
		leastPercent           = 25
	)
	debug.FreeOSMemory()
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	allowed := uint64(garbage)
	if nts {
		allowed = garbageForNTS
	}
	// Go's least heap is 4 MiB at 100%.
	debug.SetGCPercent(int(max(100*allowed/max(live[0].Value.Uint64(), 4<<20), leastPercent)))
}
