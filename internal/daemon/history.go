package daemon

import (
	"time"

	"xdpntp/internal/report/status"
)

// history is what the daemon remembers for its reports. node.mu covers it.
type history struct {
	started time.Time
	reload  status.Reload
	// So many packets had come by counted, and at rate just before.
	packets uint64
	counted time.Time
	rate    float64
}

func newHistory() history {
	return history{started: time.Now(), reload: status.Reload{OK: true, LastSuccess: time.Now()}}
}

func (h *history) noteReload(err error, needRestart []string) {
	if err != nil {
		h.reload.OK, h.reload.Error = false, err.Error()
		return
	}
	h.reload = status.Reload{OK: true, LastSuccess: time.Now(), NeedRestart: needRestart}
}

func (h *history) notePackets(packets uint64, now time.Time) {
	h.rate = 0
	if packets >= h.packets && !h.counted.IsZero() { // an interface that goes takes its count along
		h.rate = float64(packets-h.packets) / now.Sub(h.counted).Seconds()
	}
	h.packets, h.counted = packets, now
}
