package ntp

import (
	"testing"
	"time"
)

// mapPairs is Pairs at its simplest.
type mapPairs map[Timestamp]Timestamp

func (p mapPairs) Take(receive, _ Timestamp) (Timestamp, bool) {
	transmit, ok := p[receive]
	delete(p, receive)
	return transmit, ok
}

func (p mapPairs) Save(receive, transmit Timestamp) (Timestamp, bool) {
	p[receive|markMask] = transmit
	return receive | markMask, true
}

// plainClock serves instant n as timestamp 4n, so that the marks have room.
func plainClock() *Clock {
	c := &Clock{Stratum: 1, KnowsLeaps: 1, LeapTaiNs: 1 << 63}
	c.Spans[0].Scale, c.Spans[1].FromTaiNs = 4<<ScaleShift, 1<<63
	return c
}

// at is the time of a figure's event n.
func at(n int) Timestamp { return Timestamp(n) * Second }

func instant(t Timestamp) TAI { return TAI(t / 4) }

// rough is a transmit time as it is known before sending: t~ in the figures.
func rough(n int) Timestamp { return at(n) - Second/4 }

type fields struct{ origin, receive, transmit Timestamp }

func checkFields(t *testing.T, name string, h *Header, want fields) {
	t.Helper()
	if got := (fields{h.Origin.Unmarked(), h.Receive.Unmarked(), h.Transmit.Unmarked()}); got != want {
		t.Errorf("%s has %x, want %x", name, got, want)
	}
}

// The server saves pairs only for clients that show interest, which section 2
// allows, so the figure's first exchange has an earlier receive time as origin.
func TestRFC9769Figure1(t *testing.T) {
	pairs := mapPairs{}
	serve := func(request fields, received int) *Header {
		var reply Header
		x := Exchange{Clock: plainClock(), Pairs: pairs, Received: instant(at(received)), Sending: instant(rough(received + 1))}
		x.Reply(&Header{Version: 4, Mode: ModeClient, Origin: request.origin, Receive: request.receive, Transmit: request.transmit}, &reply)
		if _, saved := pairs[reply.Receive]; saved {
			pairs[reply.Receive] = at(received + 1) // the driver's timestamp
		}
		return &reply
	}
	first := serve(fields{Timestamp(MarkReceive), 0, rough(1)}, 2)
	checkFields(t, "the first reply", first, fields{rough(1), at(2), rough(3)})
	second := serve(fields{first.Receive, at(4), at(1)}, 6)
	checkFields(t, "the second reply", second, fields{at(4), at(6), at(3)})
	clear(pairs)
	third := serve(fields{second.Receive, at(8), at(5)}, 10)
	checkFields(t, "the third reply", third, fields{at(5), at(10), rough(11)})
}

func TestBasicClientsAndUnsynchronisedTimeSaveNothing(t *testing.T) {
	var reply Header
	pairs := mapPairs{}
	x := Exchange{Clock: plainClock(), Pairs: pairs, Received: 1e9, Sending: 2e9}
	x.Reply(&Header{Mode: ModeClient, Transmit: 1}, &reply)
	x.Reply(&Header{Mode: ModeClient, Origin: reply.Transmit, Receive: 2, Transmit: 3}, &reply)
	x.Clock.Leap = uint8(LeapUnsynchronised)
	x.Reply(&Header{Mode: ModeClient, Origin: reply.Receive, Receive: 4, Transmit: 5}, &reply)
	if len(pairs) != 0 {
		t.Errorf("saved %x", pairs)
	}
}

func TestAssociationTakesEachReplyOnce(t *testing.T) {
	a := Association{Version: 4, Interleaved: true}
	basic := Header{Mode: ModeServer, Origin: a.Request().Transmit, Receive: at(12), Transmit: rough(13)}
	if _, _, ok := a.Accept(&Header{Mode: ModeServer}, at(1), at(4)); ok {
		t.Error("a reply with no origin was accepted")
	}
	if _, interleaved, ok := a.Accept(&basic, at(1), at(4)); !ok || interleaved {
		t.Error("the basic reply was not accepted as that")
	}
	if _, _, ok := a.Accept(&basic, at(1), at(4)); ok {
		t.Error("a duplicate was accepted")
	}

	request := a.Request()
	s, interleaved, _ := a.Accept(&Header{Mode: ModeServer, Origin: request.Receive, Receive: at(16), Transmit: at(13)}, at(5), at(8))
	if request.Origin != at(12) || !interleaved || s.Offset() != 10*time.Second || s.Delay() != 2*time.Second {
		t.Errorf("origin %x; interleaved %t, offset %s, delay %s", request.Origin, interleaved, s.Offset(), s.Delay())
	}
	for range maxUnanswered {
		a.Request()
	}
	if a.Request().Origin != 0 {
		t.Error("an old origin is still being sent")
	}
}
