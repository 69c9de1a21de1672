package ntp

import (
	"encoding/binary"
	"testing"
	"time"
)

func TestRFC9769Figure2(t *testing.T) {
	a, b := &Peer{Interleaved: true}, &Peer{Interleaved: true}
	// In the figure, packet n leaves at t(2n-1) and comes at t(2n).
	for i, step := range []struct {
		from, to *Peer
		want     fields
		verdict  Verdict
		sample   Sample
	}{
		{b, a, fields{0, 0, rough(1)}, Bogus, Sample{}},
		{a, b, fields{rough(1), at(2), rough(3)}, Basic, Sample{at(1), at(2), rough(3), at(4)}},
		{b, a, fields{at(2), at(4), at(1)}, Interleaved, Sample{at(3), at(4), at(1), at(2)}},
		{b, a, fields{rough(3), at(4), rough(7)}, Basic, Sample{at(3), at(4), rough(7), at(8)}},
		{a, b, fields{at(4), at(8), at(3)}, Interleaved, Sample{at(1), at(2), at(3), at(4)}},
		{b, a, fields{at(3), at(10), rough(11)}, Basic, Sample{at(9), at(10), rough(11), at(12)}},
		{b, a, fields{at(3), at(10), rough(13)}, Basic, Sample{at(9), at(10), rough(13), at(14)}},
		{a, b, fields{at(10), at(14), at(9)}, Interleaved, Sample{at(7), at(8), at(9), at(10)}},
	} {
		var h Header
		step.from.Send(&h, rough(2*i+1))
		step.from.Left(&h, at(2*i+1))
		checkFields(t, "a packet", &h, step.want)
		s, verdict := step.to.Receive(&h, at(2*i+2))
		s.T2 = s.T2.Unmarked()
		if verdict != step.verdict || s != step.sample {
			t.Errorf("packet %d is %s and gives %x, want %s and %x", i+1, verdict, s, step.verdict, step.sample)
		}
		if _, verdict := step.to.Receive(&h, at(2*i+2)+1); verdict != Duplicate {
			t.Errorf("packet %d again is %s", i+1, verdict)
		}
	}
}

func TestAPeerIsBasicUnlessAsked(t *testing.T) {
	a, b := &Peer{}, &Peer{Interleaved: true}
	for i := range 10 {
		var h Header
		b.Send(&h, at(4*i+1))
		a.Receive(&h, at(4*i+2))
		if a.Send(&h, at(4*i+3)) {
			t.Fatal("it sent an interleaved packet")
		}
		b.Receive(&h, at(4*i+4))
	}
}

func TestRFC9769Figure3(t *testing.T) {
	var (
		server Broadcaster
		client Listener
	)
	for i, want := range []fields{{0, 0, rough(1)}, {at(1), 0, rough(3)}, {at(3), 0, rough(5)}, {at(5), 0, rough(7)}} {
		var h Header
		server.Send(&h, rough(2*i+1))
		server.Left(&h, at(2*i+1))
		checkFields(t, "a broadcast", &h, want)
		s, interleaved, ok := client.Receive(&h, at(2*i+2))
		if !ok || interleaved != (i > 0) || interleaved && s != (Sample{T3: at(2*i - 1), T4: at(2 * i)}) {
			t.Errorf("broadcast %d gives %x, interleaved %t", i+1, s, interleaved)
		}
	}
}

func TestAnAuthenticatedListenerTakesNoReplay(t *testing.T) {
	for _, authenticated := range []bool{false, true} {
		l, earlier := Listener{Authenticated: authenticated}, Header{Transmit: at(1)}
		l.Receive(&Header{Transmit: at(1) + 64<<32}, at(2))
		if _, _, ok := l.Receive(&earlier, at(3)); ok == authenticated {
			t.Errorf("authenticated %t: a packet from 64 s before is taken: %t", authenticated, ok)
		}
	}
}

// The draft's figures "Cookies and timestamps in basic mode" and "in interleaved mode".
func TestNTPv5Figures(t *testing.T) {
	for interleaved, want := range map[bool][3]struct {
		transmit Timestamp
		sample   Sample
	}{
		false: {{rough(3), Sample{at(1), at(2), rough(3), at(4)}}, {rough(7), Sample{at(5), at(6), rough(7), at(8)}}, {rough(11), Sample{at(9), at(10), rough(11), at(12)}}},
		true:  {{rough(3), Sample{at(1), at(2), rough(3), at(4)}}, {at(3), Sample{at(1), at(2), at(3), at(4)}}, {rough(11), Sample{at(9), at(10), rough(11), at(12)}}},
	} {
		client, pairs := Association{Version: 5, Interleaved: interleaved}, mapPairs{}
		var reply Header
		for i, w := range want {
			request := *client.Request()
			if request.Reference != reply.Reference || request.Origin == reply.Origin || request.Receive != 0 || request.Transmit != 0 ||
				(request.Flags() == FlagInterleaved) != interleaved {
				t.Errorf("request %d is %+v after %+v", i+1, request, reply)
			}
			if i == 2 {
				clear(pairs)
			}
			x := Exchange{Clock: plainClock(), Pairs: pairs, Received: instant(at(4*i + 2)), Sending: instant(rough(4*i + 3))}
			if x.Reply(&request, &reply).Saved {
				pairs[reply.PairKey()] = at(4*i + 3)
			}
			checkFields(t, "a reply", &reply, fields{request.Origin.Unmarked(), at(4*i + 2), w.transmit})
			// A cookie is given only when it was asked for, as the draft's text has it.
			if (reply.Reference != 0) != interleaved || interleaved && reply.Reference == request.Reference {
				t.Errorf("reply %d has server cookie %x", i+1, reply.Reference)
			}
			s, wasInterleaved, _ := client.Accept(&reply, at(4*i+1), at(4*i+4))
			s.T2 = s.T2.Unmarked()
			if s != w.sample || wasInterleaved != (interleaved && i == 1) {
				t.Errorf("exchange %d gives %x, want %x", i+1, s, w.sample)
			}
		}
	}
}

func TestTimescalesAndEras(t *testing.T) {
	const rollover = 1 << 32
	for name, c := range map[string]struct {
		offset, smear uint8
		wanted, got   Timescale
		ahead         Timestamp
		era           uint8
	}{
		"UTC":                {37, 0, UTC, UTC, 0, 0},
		"TAI, over the wrap": {37, 0, AtomicTime, AtomicTime, 37, 1},
		"TAI, unknown":       {0, 0, AtomicTime, UTC, 0, 0},
		"UT1":                {37, 0, UT1, UTC, 0, 0},
		"smeared, not to be": {37, 0, Smeared, UTC, 0, 0},
		"smeared, idle":      {37, SmearIdle, Smeared, Smeared, 0, 0},
		"UTC, smear idle":    {37, SmearIdle, UTC, UTC, 0, 0},
		"TAI, while smeared": {37, SmearActive, AtomicTime, Smeared, 0, 0},
	} {
		clock := plainClock()
		clock.Spans[0].FromNtp, clock.EraS, clock.TaiOffsetS, clock.Smear = uint64(at(rollover-10)), rollover-10, c.offset, c.smear
		client := Association{Version: 5, Timescale: c.wanted}
		var reply Header
		(&Exchange{Clock: clock}).Reply(client.Request(), &reply)
		if reply.Timescale() != c.got || reply.Era() != c.era || reply.Receive.Unmarked() != at(rollover-10)+c.ahead*Second {
			t.Errorf("%s: %s, era %d, receive %x", name, reply.Timescale(), reply.Era(), reply.Receive)
		}
	}
}

func TestTAIRunsThroughALeapAndItsCookiesDoNot(t *testing.T) {
	clock, pairs := plainClock(), mapPairs{}
	clock.TaiOffsetS, clock.LeapStepS, clock.LeapTaiNs = 37, -1, uint64(instant(at(100)))
	client := Association{Version: 5, Timescale: AtomicTime, Interleaved: true}
	for _, step := range []struct {
		second      int
		interleaved bool
	}{{80, false}, {90, true}, {110, false}, {120, true}} {
		var reply Header
		x := Exchange{Clock: clock, Pairs: pairs, Received: instant(at(step.second))}
		x.Reply(client.Request(), &reply)
		s, interleaved, _ := client.Accept(&reply, 0, 0)
		if _, saved := pairs[reply.PairKey()]; !saved || interleaved != step.interleaved || reply.Receive.Unmarked() != at(step.second+37) || s.T3.Sub(s.T2).Abs() > 1 {
			t.Errorf("at %d: %+v", step.second, reply)
		}
	}
}

func TestNegotiation(t *testing.T) {
	client := Association{Version: 4, Negotiate: true}
	exchange := func(serverHas5 bool) uint8 {
		request := client.Request()
		if request.Version < 5 || serverHas5 {
			var reply Header
			(&Exchange{Clock: plainClock(), NTPv5: serverHas5}).Reply(request, &reply)
			client.Accept(&reply, 0, 0)
		}
		return request.Version
	}
	for i, step := range []struct {
		serverHas5 bool
		want       uint8
	}{{false, 4}, {true, 4}, {true, 5}, {false, 5}, {false, 5}, {true, 4}, {true, 4}} {
		if got := exchange(step.serverHas5); got != step.want {
			t.Errorf("request %d is in version %d, want %d", i+1, got, step.want)
		}
	}
}

func TestTheMonotonicClockIgnoresCorrectionsAndRestartsAtSteps(t *testing.T) {
	old := plainClock()
	old.Continue(nil, 0)
	for _, c := range []struct {
		jump      time.Duration
		sameEpoch bool
	}{{time.Millisecond, true}, {-3 * time.Millisecond, true}, {time.Second, false}} {
		next := *old
		next.Spans[0].FromNtp = uint64(Timestamp(old.Spans[0].FromNtp).Add(c.jump))
		next.Continue(old, time.Second)
		if (next.MonotonicEpoch == old.MonotonicEpoch) != c.sameEpoch || c.sameEpoch && next.monotonic(2e9) != old.monotonic(2e9) {
			t.Errorf("after a jump of %s: %x, from %x", c.jump, next.monotonic(2e9), old.monotonic(2e9))
		}
		old = &next
	}
}

func TestTheCorrectionGoesBackAsTheOrigins(t *testing.T) {
	raw, correction := AppendField(withTrailer(0x2b, AppendDraft(nil)), fieldCorrection, correctionLen)
	binary.BigEndian.PutUint64(correction[12:], 1500<<16)
	binary.BigEndian.PutUint32(correction[20:], 0xabcd_1234)
	var request Packet
	request.Parse(raw)
	want := append(binary.BigEndian.AppendUint64([]byte{0xf5, 6, 0, 28}, 1500<<16), 0xab, 0xcd)
	if got := AppendCorrection(nil, &request); string(got) != string(want)+string(make([]byte, 14)) {
		t.Errorf("%x", got)
	}
}
