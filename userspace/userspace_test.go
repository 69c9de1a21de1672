package userspace

import (
	"encoding/binary"
	"log/slog"
	"net/netip"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/bpf"
	"xdpntp/internal/clock"
	"xdpntp/internal/hostaddr"
	"xdpntp/internal/ntp"
	"xdpntp/internal/sysclock"
	"xdpntp/loader"
	"xdpntp/maps"
	"xdpntp/test/lab"
	"xdpntp/userspace/internal/stamp"
)

func TestMain(m *testing.M) {
	lab.Isolate()
	os.Exit(m.Run())
}

func synchronisedServer() *Server {
	state := clock.Unsynchronised(sysclock.Now())
	state.Leap, state.Stratum = 0, 1
	var s Server
	s.SetClock(&state)
	s.SetGate(new(maps.Policy).Compile())
	return &s
}

// checkNoAllocations runs interleaved exchanges over a client's socket, with
// serve as the whole server.
func checkNoAllocations(t *testing.T, w *lab.Wire, counters *bpf.Counters, serve func() bool) {
	w.PinNeighbours()
	conn := w.Client.Dial("udp", w.Server4.String()+":123")
	packet := (&ntp.Header{Version: 4, Mode: ntp.ModeClient, Origin: ntp.Timestamp(bpf.MarkReceive), Transmit: 1}).Append(nil)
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

func TestWorkerDoesNotAllocate(t *testing.T) {
	w, s := lab.New(t).Wire(), synchronisedServer()
	var worker *worker
	w.Server.Do(func() error {
		attachments, err := loader.Attach([]string{w.Name}, loader.Options{})
		if err != nil {
			return err
		}
		a := attachments[0]
		t.Cleanup(a.Close)
		a.Maps.PublishClock(s.Clock())
		host, err := hostaddr.Read()
		if err == nil {
			err = host.Apply(a.Ifindex, a.Maps, netip.Addr.IsValid)
		}
		if err == nil {
			worker, err = s.newWorker(&workerSetup{Interface: &Interface{Ifindex: a.Ifindex, Maps: a.Maps}, log: slog.Default(), software: stamp.Software}, 0)
		}
		return err
	})
	defer worker.close()
	checkNoAllocations(t, w, worker.counters, worker.serveBatch)
}

func TestSocketDoesNotAllocate(t *testing.T) {
	w, s := lab.New(t).Wire(), synchronisedServer()
	var socket *Socket
	w.Server.Do(func() (err error) {
		socket, err = s.Listen(ntp.Port)
		return err
	})
	defer socket.Close()
	loop := socket.newLoop(socket.fds[0], maps.NewShared(maps.Sizes{}))
	checkNoAllocations(t, w, &socket.counters, func() bool { return loop.serveBatch() > 0 })
}

func TestAWorkerWaitsOutALongPoll(t *testing.T) {
	var a lostRedirects
	now := time.Now()
	for look := range 100 {
		if a.note(now.Add(time.Duration(look) * time.Millisecond)) {
			t.Fatalf("it gave up after %d ms", look)
		}
	}
	if !a.note(now.Add(2 * time.Second)) {
		t.Error("it never gives up")
	}
	first := a.pause(now)
	if a.pauseIsOver(now.Add(first/2)) || !a.pauseIsOver(now.Add(first)) || a.note(now.Add(first)) || a.pause(now) <= first {
		t.Errorf("it does not try again, or not ever more seldom: %+v", a)
	}
}

func TestATalkerNoticesAStepButNotASlew(t *testing.T) {
	const interval = 64 * time.Second
	var (
		talker talker
		m      moment
		now    = 100 * ntp.Second
	)
	talker.jumped(&m, now, interval)
	for _, gain := range []time.Duration{0, 30 * time.Millisecond, time.Second, 0, -time.Second} {
		m.now.Mono, now = m.now.Mono+interval, now.Add(interval+gain)
		if got := talker.jumped(&m, now, interval); got != (gain.Abs() == time.Second) {
			t.Errorf("a gain of %s is a jump: %t", gain, got)
		}
	}
}

func TestResponderDoesNotVouchForAStaleState(t *testing.T) {
	request := (&ntp.Header{Version: 4, Mode: ntp.ModeClient}).Append(nil)
	for name, change := range map[string]func(*ntp.Clock){
		"expired": func(c *ntp.Clock) { c.ExpiresTaiNs = c.MeasuredTaiNs },
		"stepped": func(c *ntp.Clock) { c.TaiMinusMonoNs += uint64(time.Second) },
	} {
		r := responder{server: synchronisedServer(), counters: new(bpf.Counters)}
		change(r.server.Clock())
		r.begin()
		r.exchanges[0].arrival = &arrival{payload: request, received: r.now.TAI}
		r.respond(1)
		payload := r.exchanges[0].reply
		var reply ntp.Header
		if reply.Decode(payload); reply.Leap != ntp.LeapUnsynchronised || reply.Stratum != 0 || reply.Receive.Sub(ntp.FromTime(r.now.Wall())).Abs() > 2 {
			t.Errorf("%s: %+v", name, reply)
		}
		for _, shift := range []time.Duration{-37 * time.Second, time.Second} {
			r.exchanges[0].received = r.now.TAI.Add(shift)
			r.respond(1)
			if r.exchanges[0].reply != nil {
				t.Errorf("%s: a request received %s from now was answered", name, shift)
			}
		}
	}
}
