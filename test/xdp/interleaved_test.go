package xdp_test

import (
	"testing"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/ntp"
)

func (r *rig) savePair(t *testing.T, age time.Duration) (receive, transmit ntp.Timestamp) {
	then := ntp.FromTime(time.Now().Add(-age)).Unmarked()
	transmit = then.Add(40 * time.Microsecond).Unmarked()
	receive, ok := r.Pairs().Save(then, transmit)
	if !ok {
		t.Fatal("the pair was not saved")
	}
	return receive, transmit
}

func TestWithNoWorkerXDPUsesASavedPairOnce(t *testing.T) {
	r := newRig(t)
	receive, transmit := r.savePair(t, time.Minute)
	request := ntp.Header{Version: 4, Mode: ntp.ModeClient, Origin: receive, Receive: 0x1111, Transmit: 0x2222}

	reply := r.ask(request)
	if reply.Origin != request.Receive || reply.Transmit != transmit {
		t.Errorf("origin %x and transmit %x, want %x and %x", reply.Origin, reply.Transmit, request.Receive, transmit)
	}
	if uint64(reply.Receive)&bpf.MarkSaved != 0 {
		t.Errorf("receive time %x claims to be saved", reply.Receive)
	}
	if again := r.ask(request); again.Origin != request.Transmit {
		t.Errorf("the pair was used twice: %+v", again)
	}
	if counted, _, _ := r.Counters(); counted.Events[bpf.WorkerAbsent] != 2 || *counted.ReplyCounter(true, false) != 1 {
		t.Errorf("counters: %+v", counted)
	}
}

func TestReplyIsBasicUnlessBothConditionsHold(t *testing.T) {
	r := newRig(t)
	receive, transmit := r.savePair(t, time.Minute)
	old, _ := r.savePair(t, 19*time.Hour)
	for name, request := range map[string]ntp.Header{
		"receive equals transmit":  {Origin: receive, Receive: 7, Transmit: 7},
		"origin is the transmit":   {Origin: transmit, Receive: 6, Transmit: 7},
		"origin was not saved":     {Origin: receive &^ ntp.Timestamp(bpf.MarkSaved), Receive: 6, Transmit: 7},
		"origin is a moment later": {Origin: receive + 4, Receive: 6, Transmit: 7},
		"origin is years later":    {Origin: receive + 1<<60, Receive: 6, Transmit: 7},
		"origin is years earlier":  {Origin: receive - 1<<60, Receive: 6, Transmit: 7},
		"origin is too old":        {Origin: old, Receive: 6, Transmit: 7},
	} {
		request.Version, request.Mode = 4, ntp.ModeClient
		if reply := r.ask(request); reply.Origin != 7 || reply.Transmit.Sub(reply.Receive) < 0 {
			t.Errorf("%s: the reply is not basic: %+v", name, reply)
		}
	}
	if _, ok := r.Pairs().Take(receive, ntp.FromTime(time.Now())); !ok {
		t.Error("a request that did not match used the pair up")
	}
}
