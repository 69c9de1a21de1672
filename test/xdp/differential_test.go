package xdp_test

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"sort"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"xdpntp/internal/bpf"
	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/frame"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/maps"
	"xdpntp/test/lab"
)

// anyClock draws a state, with nothing due to change in the next second.
func anyClock(t *rapid.T) *ntp.Clock {
	c, now := goodClock(), sysclock.Now().TAI
	instant := func(label string) uint64 {
		return uint64(now.Add(rapid.SampledFrom([]time.Duration{-time.Hour, -3 * time.Second, -time.Millisecond, time.Hour}).Draw(t, label)))
	}
	nominal := c.Spans[0].Scale
	for i := range c.Spans {
		c.Spans[i].FromNtp = rapid.Uint64().Draw(t, "time")
		c.Spans[i].Scale = rapid.Uint64Range(nominal-nominal/16, nominal+nominal/8).Draw(t, "scale")
	}
	c.Spans[0].FromTaiNs = uint64(now.Add(-time.Duration(rapid.Int64Range(0, int64(720*time.Hour)).Draw(t, "age"))))
	c.Spans[1].FromTaiNs, c.LeapTaiNs, c.MeasuredTaiNs = instant("second span"), instant("leap"), instant("measured")
	c.Leap, c.LeapStepS = rapid.Uint8Max(3).Draw(t, "indicator"), rapid.Int8Range(-1, 1).Draw(t, "step")
	c.Stratum, c.Precision, c.ReferenceId = rapid.Uint8().Draw(t, "stratum"), rapid.Int8().Draw(t, "precision"), rapid.Uint32().Draw(t, "ID")
	c.RootDelay, c.RootDispersion = rapid.Uint64Max(1<<50).Draw(t, "delay"), rapid.Uint64Max(1<<50).Draw(t, "dispersion")
	c.EraS, c.TaiOffsetS = rapid.Uint64Max(1<<34).Draw(t, "era"), rapid.SampledFrom([]uint8{0, 37}).Draw(t, "TAI offset")
	c.Smear, c.KnowsLeaps = rapid.Uint8Max(2).Draw(t, "smear"), rapid.Uint8Max(1).Draw(t, "knows leaps")
	copy(c.SourceId[:], rapid.SliceOfN(rapid.Byte(), 16, 16).Draw(t, "source ID"))
	c.MonotonicEpoch, c.MonotonicOffset = rapid.Uint32().Draw(t, "epoch"), rapid.Uint64().Draw(t, "monotonic offset")
	c.ReferenceNtp = uint64(c.Time(now)) - uint64(rapid.Int64Range(-1<<40, 1<<48).Draw(t, "reference age"))
	return c
}

func anyPacket(t *rapid.T, origin ntp.Timestamp) lab.Packet {
	payload := rapid.SliceOfN(rapid.Byte(), 48, 48).Draw(t, "payload")
	if rapid.IntRange(0, 9).Draw(t, "odd flags") < 8 {
		payload[0] = payload[0]&0xc0 | rapid.ByteRange(1, 4).Draw(t, "version")<<3 | 3
	}
	if rapid.Bool().Draw(t, "saved origin") {
		binary.BigEndian.PutUint64(payload[24:], uint64(origin))
	}
	if rapid.IntRange(0, 9).Draw(t, "equal times") == 9 {
		copy(payload[32:40], payload[40:])
	}
	if rapid.IntRange(0, 9).Draw(t, "marker") == 9 {
		binary.BigEndian.PutUint64(payload[16:], uint64(ntp.UpgradeMarker))
	}
	if rapid.IntRange(0, 2).Draw(t, "version 5") == 2 {
		payload = asVersion5(t, payload, origin)
	} else if rapid.IntRange(0, 3).Draw(t, "chrony's field") == 3 {
		payload = append(payload, rapid.SampledFrom([]string{monotonicStart, monotonicStart, "\xf3\x23\x00\x1c\xf5\xbe\xdd\x9b"}).Draw(t, "its start")...)
		payload = append(payload, rapid.SliceOfN(rapid.Byte(), 20, 20).Draw(t, "its body")...)
	}
	p := packet(rapid.SampledFrom([]netip.Addr{server4, server6}).Draw(t, "server"), payload)
	if rapid.IntRange(0, 9).Draw(t, "odd length") == 9 {
		length(rapid.IntRange(0, 120).Draw(t, "length"))(&p)
	}
	source := p.From.Addr().AsSlice()
	if rapid.Bool().Draw(t, "any source") {
		source = rapid.SliceOfN(rapid.Byte(), len(source), len(source)).Draw(t, "source")
	}
	addr, _ := netip.AddrFromSlice(source)
	p.From = netip.AddrPortFrom(addr, rapid.SampledFrom([]uint16{40123, 123, 65535, 1, 0}).Draw(t, "port"))
	tags(rapid.SliceOfN(rapid.SampledFrom([]uint16{unix.ETH_P_8021Q, unix.ETH_P_8021AD}), 0, 3).Draw(t, "tags")...)(&p)
	return p
}

// monotonicStart is the type, length and magic number of chrony's field F323.
const monotonicStart = "\xf3\x23\x00\x1c\xf5\xbe\xdd\x9a"

func asVersion5(t *rapid.T, payload []byte, cookie ntp.Timestamp) []byte {
	payload[0], payload[12] = 5<<3|3, rapid.ByteMax(4).Draw(t, "timescale")
	binary.BigEndian.PutUint64(payload[16:], uint64(cookie)^rapid.SampledFrom([]uint64{0, 36, 37, 38}).Draw(t, "cookie's offset")<<56)
	payload = ntp.AppendDraft(payload)
	copy(payload[len(payload)-3:], rapid.SampledFrom([]string{"09", "09", "08", "08", "10", "19"}).Draw(t, "draft"))
	if rapid.Bool().Draw(t, "asks for IDs") {
		var body []byte
		payload, body = ntp.AppendField(payload, 0xf503, rapid.SampledFrom([]int{4, 16, 16, 18, 256, 512}).Draw(t, "chunk"))
		copy(body, rapid.SliceOf(rapid.Byte()).Draw(t, "chunk's padding"))
		binary.BigEndian.PutUint16(body, rapid.SampledFrom([]uint16{0, 0, 1, 16, 255, 496, 497}).Draw(t, "chunk's offset"))
	}
	if rapid.Bool().Draw(t, "padded") {
		var body []byte
		payload, body = ntp.AppendField(payload, rapid.SampledFrom([]uint16{0xf501, 0xf501, 0xf505}).Draw(t, "field"), 4*rapid.IntRange(0, (1468-len(payload))/4).Draw(t, "words"))
		copy(body, rapid.SliceOf(rapid.Byte()).Draw(t, "padding"))
	}
	return payload
}

// isCommon5 reports whether a request is the header, the draft's name, perhaps a request for reference IDs, and perhaps padding.
func isCommon5(payload []byte) bool {
	kind, body, rest, ok := ntp.Fields(payload[ntp.HeaderLen:]).Next()
	if !ok || kind != 0xf5ff || !ntp.SpeaksDraft(body) || payload[ntp.HeaderLen+27] != 0 {
		return false
	}
	kind, body, after, ok := rest.Next()
	if ok && kind == 0xf503 && len(body) >= 4 && len(body)%4 == 0 && int(binary.BigEndian.Uint16(body))+len(body) <= 512 {
		rest = after
	}
	kind, body, after, ok = rest.Next()
	return len(rest) == 0 || ok && kind == 0xf501 && len(after) == 0 && len(body)%4 == 0
}

func mangle(t *rapid.T, p lab.Packet) []byte {
	f := p.Frame()
	if rapid.IntRange(0, 2).Draw(t, "mangled") < 2 {
		return f
	}
	for range rapid.IntRange(0, 3).Draw(t, "changes") {
		f[rapid.IntRange(0, p.UDPOffset()+7).Draw(t, "offset")] = rapid.Byte().Draw(t, "byte")
	}
	if rapid.Bool().Draw(t, "mended") {
		mendIPChecksum(p, f)
	}
	if rapid.Bool().Draw(t, "resized") {
		f = append(f, make([]byte, 20)...)[:rapid.IntRange(14, len(f)+20).Draw(t, "size")]
	}
	// The kernel's test runner for tc takes no frame that ends within its IP header.
	if shortest := p.IPOffset() + 40; atTC && len(f) < shortest {
		f = append(f, make([]byte, shortest-len(f))...)
	}
	return f
}

// goVerdict is why Go would not answer a frame on the rig's host, or bpf.None.
// parsed is false for a frame that Go's parser refuses: the program may name
// another of its faults first.
func goVerdict(d *frame.Datagram, f []byte) (why bpf.Reason, parsed bool) {
	if why := d.Parse(f); why != bpf.None {
		return why, false
	}
	asked := d.Destination()
	owner := slices.IndexFunc(addresses, func(a maps.Address) bool { return a.Addr == asked.Addr() })
	switch {
	case asked.Port() != ntp.Port:
		return bpf.NotNTP, true
	case owner < 0, !bytes.Equal(f[:6], ourMAC) && !bytes.Equal(f[:6], addresses[owner].MAC):
		return bpf.NotLocal, true
	case f[6]&1 != 0, !frame.CanTakeReply(d.Source(), asked.Addr()), d.Source().Addr() == addresses[owner].Broadcast:
		return bpf.BadSource, true
	case addresses[owner].OnVLAN && binary.BigEndian.Uint16(f[12:]) == unix.ETH_P_IP:
		return bpf.VLANStripped, true
	}
	why = bpf.Reason(ntp.Classify(d.Payload, d.SourcePort()))
	if why == bpf.Version && d.Payload[0]&0x3f == 5<<3|3 {
		why = map[bool]bpf.Reason{true: bpf.None, false: bpf.NeedsWorker}[isCommon5(d.Payload)]
	}
	if why == bpf.Extended && d.Payload[0]&0x3f == 4<<3|3 && len(d.Payload) == 76 && string(d.Payload[48:56]) == monotonicStart {
		why = bpf.None
	}
	return why, true
}

// readings finds the instants at which the program must have read the clock for a reply. saved is its pair's transmit time, or 0.
func readings(state *ntp.Clock, c *result, reply ntp.Header, saved ntp.Timestamp) (received, sending ntp.TAI) {
	instant := func(t ntp.Timestamp) ntp.TAI {
		return c.before.TAI + ntp.TAI(sort.Search(int(c.after.TAI-c.before.TAI), func(ns int) bool {
			return int64(state.Time(c.before.TAI+ntp.TAI(ns))-t.Unmarked()) >= 0
		}))
	}
	if reply.Version == 5 && reply.Timescale() == ntp.AtomicTime {
		ahead := (reply.Receive - state.Time(c.before.TAI) + ntp.Second/2) &^ (ntp.Second - 1)
		reply.Receive, reply.Transmit = reply.Receive-ahead, reply.Transmit-ahead
	}
	if reply.Receive.Saved() { // and perhaps moved on to an even key
		reply.Receive, reply.Transmit = reply.Receive-1<<ntp.MarkBits, saved
	}
	if reply.Transmit.Sub(reply.Receive) < 4 { // it read the clock once
		return instant(reply.Receive), instant(reply.Receive)
	}
	return instant(reply.Receive), instant(reply.Transmit)
}

func TestCAndGoAgree(t *testing.T) {
	r := newRig(t)
	gate := r.load(maps.Policy{NTPv5: true, DSCP: 46})
	goPairs := maps.NewShared(sizes).Pairs()
	seen := make(map[string]int)
	rapid.Check(t, func(t *rapid.T) {
		state := anyClock(t)
		r.PublishClock(state)
		r.Pairs().Clear()
		goPairs.Clear()
		earlier := state.Time(sysclock.Now().TAI) - ntp.Timestamp(rapid.Uint64Max(1<<49).Draw(t, "pair's age"))
		later := earlier + ntp.Timestamp(rapid.Uint64Max(1<<29).Draw(t, "pair's delay"))
		origin, _ := r.Pairs().Save(earlier, later)
		goPairs.Save(earlier, later)

		f := mangle(t, anyPacket(t, origin))
		c := r.run(f)
		var d frame.Datagram
		why, parsed := goVerdict(&d, f)
		if (c.verdict == tx) != (why == bpf.None) || parsed && c.reason != why {
			t.Fatalf("C gives verdict %d for %q, and Go %q", c.verdict, bpf.ReasonNames[c.reason], bpf.ReasonNames[why])
		}
		if why != bpf.None {
			seen[bpf.ReasonNames[why]]++
			if !bytes.Equal(c.frame, f) {
				t.Fatal("C changed a frame that it did not answer")
			}
			return
		}

		var fromC frame.Datagram
		if why := fromC.Parse(c.frame); why != bpf.None {
			t.Fatalf("C's reply is %s", bpf.ReasonNames[why])
		}
		var (
			cReply, reply ntp.Header
			request       ntp.Packet
		)
		cReply.Decode(fromC.Payload)
		cTime, cSaved := r.Pairs().Take(cReply.PairKey(), cReply.PairKey())
		received, sending := readings(state, &c, cReply, cTime)
		if cReply.Version == 4 && len(fromC.Payload) > ntp.HeaderLen && state.Smear == 0 && cSaved {
			// Only the monotonic time tells whether the receive time was moved on.
			monotonic := ntp.Timestamp(binary.BigEndian.Uint64(fromC.Payload[64:]) - state.MonotonicOffset)
			if monotonic == cReply.Receive.Unmarked() && monotonic != state.Time(received) {
				received++
			}
		}
		if why := bpf.Reason(ntp.Parse(d.Payload, d.SourcePort(), true, &request)); why != bpf.None {
			t.Fatalf("the Go responder refuses it as %s", bpf.ReasonNames[why])
		}
		exchange := ntp.Exchange{Clock: state, Pairs: goPairs, Received: received, Sending: sending, MinPoll: ntp.NoMinPoll, NTPv5: true}
		outcome := exchange.Reply(&request.Header, &reply)
		payload := reply.Append(nil)
		if request.Version == 5 {
			payload = exchange.AppendFields(payload, &request, new(ntp.Identity).Named(r.ServerID(), state), 0)
		}
		payload = exchange.AppendFields4(payload, &request)
		want := d.TurnAround(payload, gate.TrafficClass())
		if atTC { // where the driver has already taken off all but Ethernet's padding
			want = f
		}
		if !bytes.Equal(c.frame, want) {
			t.Fatalf("the replies differ:\nC  %x\nGo %x", c.frame, want)
		}
		// Both have saved the same pair, or neither has.
		goTime, goSaved := goPairs.Take(reply.PairKey(), reply.PairKey())
		if cSaved != goSaved || cTime != goTime {
			t.Fatalf("C saved %x (%t), and Go %x (%t)", cTime, cSaved, goTime, goSaved)
		}
		seen[map[bool]string{false: "basic", true: "interleaved"}[outcome.Interleaved]+map[bool]string{true: " 5"}[request.Version == 5]]++
		if request.Version == 4 && len(payload) > ntp.HeaderLen {
			seen["monotonic"]++
		}
	})
	for _, kind := range []string{"basic", "interleaved", "basic 5", "interleaved 5", "monotonic", "needs_worker", "not_ntp", "not_local", "ip_extras", "malformed", "bad_source", "version", "not_request", "symmetric", "control", "extended"} {
		if seen[kind] == 0 && !t.Failed() {
			t.Errorf("no generated packet was %s: %v", kind, seen)
		}
	}
}
