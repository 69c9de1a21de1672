package worker

import (
	"log/slog"
	"net/netip"
	"os"
	"testing"
	"time"

	"xdpntp/internal/host/hostaddr"
	"xdpntp/internal/places"
	"xdpntp/loader"
	"xdpntp/test/lab"
	"xdpntp/userspace/internal/nicclock"
	"xdpntp/userspace/internal/servingtest"
)

func TestMain(m *testing.M) {
	lab.Isolate()
	os.Exit(m.Run())
}

func TestWorkerDoesNotAllocate(t *testing.T) {
	for _, mode := range []loader.Mode{loader.Native, loader.TC} {
		t.Run(string(mode), func(t *testing.T) { checkNoAllocations(t, mode) })
	}
}

func checkNoAllocations(t *testing.T, mode loader.Mode) {
	w, s := lab.New(t).Wire(), servingtest.Synchronised()
	iface := w.Server.Link(w.Name)
	var worker *worker
	w.Server.Do(func() error {
		attachments, err := loader.Attach([]string{w.Name}, loader.Options{Mode: mode})
		if err != nil {
			return err
		}
		a := attachments[0]
		t.Cleanup(a.Close)
		a.Maps.PublishClock(s.Clock())
		host, err := hostaddr.Read()
		if err == nil {
			_, err = places.Scope{Host: host, Serves: netip.Addr.IsValid}.Apply(a)
		}
		if err != nil {
			return err
		}
		i := &Interface{Ifindex: a.Ifindex, State: s, AtTC: mode == loader.TC, SoftwareOnly: true, Options: nicclock.Options{Maps: a.Maps}}
		setup, err := setUp(i, iface, slog.Default())
		if err == nil {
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
