package main

import (
	"fmt"
	"time"
)

// idle measures a daemon that follows chronyd and has no clients.
func (b *bench) idle() {
	const span = 5 * time.Second
	w := b.Wire()
	chronyd := w.Server.Reference()
	daemon := w.Serve("--source", "chrony:"+chronyd.Socket)
	w.Server.Get("/metrics")
	before := daemon.CPUTime()
	time.Sleep(span)
	share := (daemon.CPUTime() - before).Seconds() / span.Seconds()
	process, maps := daemon.Memory()
	fmt.Printf("\nIdle, following chronyd: %.2f%% of a core; %.1f MiB, of which BPF maps %.1f MiB\n",
		100*share, float64(process+maps)/(1<<20), float64(maps)/(1<<20))
}
