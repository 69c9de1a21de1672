// Package servingtest has what the tests of the serving loops share.
package servingtest

import (
	"encoding/binary"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
	"xdpntp/internal/clock"
	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/maps"
	"xdpntp/test/lab"
	"xdpntp/userspace/internal/serving"
)

// Synchronised returns a state that serves the system clock to everyone.
func Synchronised() *serving.State {
	state := clock.Unsynchronised(sysclock.Now())
	state.Leap, state.Stratum = 0, 1
	var s serving.State
	s.SetClock(&state)
	s.SetGate(new(maps.Policy).Compile())
	return &s
}

// CheckNoAllocations runs interleaved exchanges over a client's socket, with serve as the whole server.
func CheckNoAllocations(t *testing.T, w *lab.Wire, counters *bpf.Counters, serve func() bool) {
	w.PinNeighbours()
	conn := w.Client.Dial("udp", w.Server4.String()+":123")
	packet := (&ntp.Header{Version: 4, Mode: ntp.ModeClient, Origin: ntp.Timestamp(ntp.MarkReceive), Transmit: 1}).Append(nil)
	reply := make([]byte, ntp.HeaderLen)
	w.Client.Must(conn.SetDeadline(time.Now().Add(time.Minute)))
	const runs = 200
	allocations := testing.AllocsPerRun(runs, func() {
		_, err := conn.Write(packet)
		w.Client.Must(err)
		for deadline := time.Now().Add(10 * time.Second); !serve() && time.Now().Before(deadline); {
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		}
		_, err = conn.Read(reply)
		w.Client.Must(err)
		binary.BigEndian.PutUint64(packet[24:], binary.BigEndian.Uint64(reply[32:]))
	})
	if interleaved := *counters.ReplyCounter(true, false); allocations != 0 || interleaved < runs*9/10 || counters.Events[bpf.TxSoftware] < interleaved {
		t.Errorf("%v allocations a request; counters %+v", allocations, counters)
	}
}
