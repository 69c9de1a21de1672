package e2e_test

import (
	"bytes"
	"crypto/md5"
	"errors"
	"fmt"
	"math/big"
	"math/bits"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	beevik "github.com/beevik/ntp"

	"xdpntp/internal/clock/sysclock"
	"xdpntp/internal/protocol/client"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/report/status"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

// recorder keeps the last packets that beevik/ntp built and received.
type recorder struct{ request, reply []byte }

func (r *recorder) ProcessQuery(b *bytes.Buffer) error {
	r.request = bytes.Clone(b.Bytes())
	return nil
}

func (r *recorder) ProcessResponse(b []byte) error { r.reply = bytes.Clone(b); return nil }

func askBeevik(h *lab.Host, server netip.Addr, options beevik.QueryOptions) (r *beevik.Response, err error) {
	err = h.Try(func() (err error) {
		r, err = beevik.QueryWithOptions(server.String(), options)
		if err != nil {
			return err
		}
		return r.Validate()
	})
	return r, err
}

// The host's chronyd has port 123 and no NTPv5, so XDP and the workers do it all.
func TestBeevikGetsEveryNTPv5Field(t *testing.T) {
	w := newWire(t)
	w.Server.Chronyd("server "+w.Client4.String()+lab.Quick, "allow")
	w.Client.Reference()
	w.Serve("--source", "chrony")
	expect.Reply(w.Client, w.Client.NTP(w.Server4, false), expect.Synchronised)
	hasTAI := sysclock.Now().TAIOffset >= 10*time.Second

	for _, address := range w.Addresses() {
		for _, scale := range []beevik.Timescale{beevik.TimescaleUTC, beevik.TimescaleUT1, beevik.TimescaleUTCSmeared, beevik.TimescaleTAI} {
			r, err := askBeevik(w.Client, address, beevik.QueryOptions{Version: 5, Timescale: scale})
			w.Client.Must(err)
			if scale == beevik.TimescaleTAI && hasTAI {
				r.ClockOffset, r.Timescale = r.ClockOffset-sysclock.Now().TAIOffset, r.Timescale-beevik.TimescaleTAI
			}
			checkNear(t, "NTPv5", r.ClockOffset.Seconds(), r.RTT.Seconds())
			if r.Timescale != beevik.TimescaleUTC || r.Stratum != 2 || r.Leap != 0 || r.RootDelay <= 0 {
				t.Errorf("timescale %d: %+v", scale, r)
			}
		}
	}
	if i := w.Server.Status().Interfaces[0]; i.XDP.Events["redirected"] != 0 {
		t.Errorf("a common request went to a worker: %+v", i)
	}

	var packets recorder
	r, err := askBeevik(w.Client, w.Server4, beevik.QueryOptions{
		Version: 5, RequestReferenceID: beevik.ReferenceIDRequest{ChunkSize: 512}, RequestSupportedVersions: true, RequestReferenceTime: true,
		RequestMonotonic: true, RequestCorrection: true, AdditionalTimescales: []beevik.Timescale{beevik.TimescaleUT1},
		Extensions: []beevik.Extension{&packets},
	})
	w.Client.Must(err)
	const correctionLen = 28
	if fmt.Sprint(r.SupportedVersions) != "[1 2 3 4 5]" || r.Time.Sub(r.ReferenceTime) > time.Minute || r.MonotonicEpochID == 0 || r.MonotonicOffset.Abs() > time.Second ||
		len(r.TimescaleOffsets) != 0 || len(packets.reply) != len(packets.request)+correctionLen || !bytes.HasPrefix(packets.reply[len(packets.request):], []byte{0xf5, 6}) {
		t.Errorf("%+v from %x", r, packets.reply)
	}
	// The filter has the upstream's ten bits, and our own ten.
	sum, set := md5.Sum(w.Client4.AsSlice()), 0
	for part := range 10 {
		bit := new(big.Int).Rsh(new(big.Int).SetBytes(sum[:15]), uint(12*part)).Uint64() & 0xfff
		if r.ReferenceIDFilterValues[bit/8]&(1<<(bit%8)) == 0 {
			t.Errorf("bit %d of the upstream's ID is not set", bit)
		}
	}
	for _, b := range r.ReferenceIDFilterValues {
		set += bits.OnesCount8(b)
	}
	chunk, err := askBeevik(w.Client, w.Server6, beevik.QueryOptions{Version: 5, RequestReferenceID: beevik.ReferenceIDRequest{ChunkOffset: 256, ChunkSize: 128}})
	w.Client.Must(err)
	if set < 15 || set > 20 || !bytes.Equal(chunk.ReferenceIDFilterValues, r.ReferenceIDFilterValues[256:384]) {
		t.Errorf("%d bits are set in %x", set, r.ReferenceIDFilterValues)
	}
}

func TestBeevikInInterleavedMode(t *testing.T) {
	w := newWire(t)
	w.Server.Reference("smoothtime 400 0.001 leaponly")
	w.Serve("--source", "chrony")
	var packets recorder
	options := beevik.QueryOptions{
		Version: 5, RequestInterleavedMode: true, Extensions: []beevik.Extension{&packets},
		AdditionalTimescales: []beevik.Timescale{beevik.TimescaleUTCSmeared},
	}
	first, err := askBeevik(w.Client, w.Server4, options)
	w.Client.Must(err)
	if first.ServerCookie == 0 || first.Flags != beevik.FlagSynchronized ||
		fmt.Sprint(first.TimescaleOffsets) != fmt.Sprint([]beevik.TimescaleOffset{{Timescale: beevik.TimescaleUTCSmeared}}) {
		t.Fatalf("%+v", first)
	}

	// beevik/ntp v1.6.0 can ask for an interleaved reply, but refuses every one:
	// it wants the transmit time, which is the last reply's, to be after the
	// receive time. So its own request gets the reply, and we check that.
	options.ServerCookie = first.ServerCookie
	_, err = askBeevik(w.Client, w.Server4, options)
	if !errors.Is(err, beevik.ErrServerTickedBackwards) {
		t.Errorf("the library says %v", err)
	}
	var reply ntp.Header
	reply.Decode(packets.reply)
	left := reply.Transmit.Near(first.Time)
	if reply.Flags() != ntp.FlagSynchronised|ntp.FlagInterleaved || reply.Reference == 0 || uint64(reply.Reference) == first.ServerCookie ||
		!left.After(first.Time) || left.After(reply.Receive.Near(first.Time)) || len(packets.reply) != len(packets.request) {
		t.Errorf("%+v after %+v", reply, first)
	}
}

func summary(lines []queryLine) string {
	var parts []string
	for _, line := range lines {
		parts = append(parts, fmt.Sprint(line.Version, line.Mode[:1]))
	}
	return strings.Join(parts, " ")
}

func checkQuery(t *testing.T, h *lab.Host, want string, args ...string) []queryLine {
	t.Helper()
	lines := query(h, args...)
	if got := summary(lines); got != want {
		t.Errorf("query %v: %s, want %s", args, got, want)
	}
	for _, line := range lines {
		checkNear(t, "query", line.Offset, max(line.Delay, -line.Delay))
	}
	return lines
}

func TestQueryInEveryVersion(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"native", "off"} {
		w := lab.New(t).Wire()
		daemon := w.Serve("--xdp-mode", mode)
		server := w.Server6.String()
		checkQuery(t, w.Client, "5b 5i 5i 5i", server, "--version", "5", "--interleaved")
		checkQuery(t, w.Client, "4b 5b 5i 5i", server, "--version", "auto", "--interleaved", "--timestamp-set", "2")
		checkQuery(t, w.Client, "1b", server, "--version", "1")
		if line := query(w.Client, server, "--version", "5", "--timescale", "ut1")[0]; line.Timescale != "utc" {
			t.Errorf("%+v", line)
		}
		daemon.Stop()
		w.Serve("--xdp-mode", mode, "--ntpv5=false")
		checkQuery(t, w.Client, "4b 4b", server, "--version", "auto")
		expect.SilenceExplained(w.Server, w.Client.NTPWith(netip.AddrPortFrom(w.Server4, ntp.Port), client.Options{Version: 5}), "version")
	}
}

func TestQueryAgainstChronyd(t *testing.T) {
	w := newWire(t)
	w.Server.Reference()
	for _, set := range []string{"1", "2"} {
		checkQuery(t, w.Client, "4b 4b 4i 4i", w.Server4.String(), "--interleaved", "--timestamp-set", set, "--version", "auto")
	}
}

func TestQueryStopsAtAKiss(t *testing.T) {
	w := newWire(t)
	w.Serve("--rate-limit", "0.01", "--rate-burst", "1", "--rate-leak", "0", "--rate-kod", "1")
	output, code := w.Client.Run(lab.Binary(), "query", "--count", "9", "--interval", "1ms", w.Server4.String())
	expect.Contains(t, output, "kiss code RATE")
	if code != 4 || strings.Count(output, "offset") != 2 {
		t.Errorf("exit code %d: %s", code, output)
	}
	// Version 5 has the poll interval instead.
	m := w.Client.NTPWith(netip.AddrPortFrom(w.Server4, ntp.Port), client.Options{Version: 5}).Ask()
	if m.Reply.Synchronised() || m.Reply.Stratum != 0 || m.Reply.Poll != 7 {
		t.Errorf("%+v", m.Reply)
	}
}

const peerPoll = " minpoll -2 maxpoll -2"

var interleavedPeer = map[string]string{"Interleaved": "Yes", "NTP tests": "111 111 1111"}

func TestChronydAsAPeerOfOurPassiveSide(t *testing.T) {
	w := newWire(t)
	w.Serve()
	chronyd := w.Client.Chronyd("peer "+w.Server4.String()+" xleave"+peerPoll, "peer "+w.Server6.String()+peerPoll)
	chronyd.WaitReport(interleavedPeer, "ntpdata", w.Server4.String())
	chronyd.WaitReport(map[string]string{"Mode": "Symmetric passive", "Interleaved": "No", "NTP tests": "111 111 1111"}, "ntpdata", w.Server6.String())
}

func waitForPeer(t *testing.T, h *lab.Host, mode string) (peer status.Peer) {
	t.Helper()
	h.Eventually(func() error {
		peer = h.Status().Peers[0]
		if m := peer.Measurement; m == nil || m.Mode != mode || m.Delay > 0.1 {
			return fmt.Errorf("%+v with %+v", peer, m)
		}
		return nil
	})
	checkNear(t, "the peer", peer.Measurement.Offset, max(peer.Measurement.Delay, 0))
	return peer
}

func TestChronydAsAPeerOfOurActiveSide(t *testing.T) {
	w := newWire(t)
	keys := w.Server.File("keys", keyFile)
	// It must not follow us, or it would no longer be worth comparing with.
	chronyd := w.Client.Reference("keyfile "+keys, "peer "+w.Server4.String()+" xleave noselect key 1"+peerPoll)
	daemon := w.Serve("--keys", keys, "--peer", w.Client4.String()+",interleaved,key=1", "--peer-interval", "250ms")
	chronyd.WaitReport(interleavedPeer, "ntpdata")
	chronyd.WaitReport(map[string]string{"Mode": "Symmetric active", "Authenticated": "Yes"}, "ntpdata")
	waitForPeer(t, w.Server, "interleaved")
	_, page := w.Server.Get("/metrics")
	expect.Contains(t, page, `xdpntp_peer_offset_seconds{peer="198.18.0.2:123"}`, `result="interleaved"`)
	expect.Contains(t, w.Server.MustRun(w.Server.Xdpntp("status")...), "peer 198.18.0.2:123", "stratum 1")

	daemon.Stop()
	w.Serve("--keys", keys, "--peer", w.Client4.String()+",key=2", "--peer-interval", "50ms")
	w.Server.Eventually(func() error {
		if peer := w.Server.Status().Peers[0]; peer.Received["bad_mac"] < 2 || peer.Measurement != nil {
			return fmt.Errorf("with another key: %+v", peer)
		}
		return nil
	})
}

func TestAssociationsBesideAHostDaemon(t *testing.T) {
	w := newWire(t)
	w.Server.Reference()
	w.Client.Reference()
	daemon := w.Serve("--peer", w.Client6.String(), "--peer-interval", "100ms", "--manycast", "224.0.1.1")
	expect.Contains(t, daemon.Output(), "manycast cannot work", "talks to the time daemon")
	if peer := waitForPeer(t, w.Server, "basic"); peer.Received["interleaved"] != 0 {
		t.Errorf("it is interleaved unasked: %+v", peer)
	}
}

// The groups are link-local, or kept to the lab's wire by a TTL of 1.
func TestBroadcast(t *testing.T) {
	w := newWire(t)
	keys := w.Server.File("keys", keyFile)
	w.Client.AddRoute("224.0.0.0/4", w.Server4)
	w.Serve("--source", "chrony", "--keys", keys, "--broadcast-interval", "100ms",
		"--broadcast", "198.18.0.255", "--broadcast", "224.0.1.1,key=1", "--broadcast", "ff02::101")
	if output, code := w.Client.Run(lab.Binary(), "query", "--listen", "--timeout", "500ms", "198.18.0.255"); code != 1 {
		t.Errorf("an unsynchronised server broadcasts: %s", output)
	}

	w.Server.Reference("port 0")
	for _, args := range [][]string{{"198.18.0.255"}, {"224.0.1.1", "--keys", keys, "--key", "1"}, {"ff02::101%" + w.Name}} {
		for want, more := range map[string]string{"4b 4i 4i 4i": "--interleaved", "4b 4b": "--count=2"} {
			lines := query(w.Client, slices.Concat(args, []string{"--listen", more})...)
			// The offset is short by the time on the way, and never over.
			if last := lines[len(lines)-1]; summary(lines) != want || last.Offset > 1e-6 || last.Offset < -1 {
				t.Errorf("%v: %+v", args, lines)
			}
		}
	}
	if output, code := w.Client.Run(lab.Binary(), "query", "--listen", "--timeout", "500ms", "--keys", keys, "--key", "2", "224.0.1.1"); code != 1 {
		t.Errorf("another key is taken: %s", output)
	}
}

func TestManycast(t *testing.T) {
	w := newWire(t)
	w.Client.AddRoute("224.0.0.0/4", w.Server4)
	w.Serve("--source", "chrony", "--manycast", "224.0.1.1", "--manycast", "ff02::101", "--manycast", "198.18.0.255")
	silent := func(group string) {
		if output, code := w.Client.Run(lab.Binary(), "query", "--manycast", "--timeout", "300ms", group); code != 1 {
			t.Errorf("%s answers: %s", group, output)
		}
	}
	silent("224.0.1.1")
	w.Server.Reference("port 0")
	expect.Reply(w.Client, w.Client.NTP(w.Server4, false), expect.Synchronised)
	silent("224.0.0.1")
	for group, from := range map[string]string{"224.0.1.1": "198.18.0.1:123", "198.18.0.255": "198.18.0.1:123", "ff02::101%" + w.Name: "[fe80:"} {
		if lines := checkQuery(t, w.Client, "4b 4b", group, "--manycast", "--count", "2"); !strings.HasPrefix(lines[0].Server, from) {
			t.Errorf("%s is answered from %s", group, lines[0].Server)
		}
	}
	// The second request of each went straight to the server.
	if got := w.Server.Status().Socket.Counters.Responses.Basic.Total(); got != 3 {
		t.Errorf("the socket answered %d", got)
	}
}
