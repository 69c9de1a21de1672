package worker

import (
	"log/slog"
	"net/netip"
	"os"
	"testing"
	"time"

	"xdpntp/internal/host/hostaddr"
	"xdpntp/loader"
	"xdpntp/test/lab"
	"xdpntp/userspace/internal/nicclock"
	"xdpntp/userspace/internal/servingtest"
	"xdpntp/userspace/internal/stamp"
)

func TestMain(m *testing.M) {
	lab.Isolate()
	os.Exit(m.Run())
}

func TestWorkerDoesNotAllocate(t *testing.T) {
	w, s := lab.New(t).Wire(), servingtest.Synchronised()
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
			setup := &interfaceSetup{Interface: &Interface{Ifindex: a.Ifindex, State: s, Options: nicclock.Options{Maps: a.Maps}}, log: slog.Default(), software: stamp.Software}
			worker, err = setup.newWorker(0)
		}
		return err
	})
	defer worker.close()
	servingtest.CheckNoAllocations(t, w, worker.Counters, worker.serveBatch)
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
