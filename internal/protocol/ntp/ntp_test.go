package ntp

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"xdpntp/test/seeded"
)

func TestMain(m *testing.M) {
	seeded.Checks(1000)
	os.Exit(m.Run())
}

func TestKnownTimestamps(t *testing.T) {
	for text, want := range map[string]Timestamp{
		"1900-01-01T00:00:00Z":    0,
		"1972-01-01T00:00:00.5Z":  2272060800<<32 | 1<<31,
		"2036-02-07T06:28:17.25Z": 1<<32 | 1<<30,
	} {
		when, _ := time.Parse(time.RFC3339, text)
		if got := FromTime(when); got != want {
			t.Errorf("%s is %x, want %x", text, got, want)
		}
	}
}

func TestTimestampArithmeticCrossesEras(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const sixtyYears = int64(60 * 365 * 24 * time.Hour)
		a := time.Unix(0, rapid.Int64Range(0, 2*sixtyYears).Draw(t, "time"))
		d := time.Duration(rapid.Int64Range(-sixtyYears, sixtyYears).Draw(t, "span"))
		b := FromTime(a.Add(d))
		if got := b.Sub(FromTime(a)); got != d || !b.Near(a).Equal(a.Add(d)) || FromTime(a).Add(d).Sub(b) != 0 {
			t.Fatalf("%s + %s: Sub gives %s, Near %s", a, d, got, b.Near(a))
		}
	})
}

func TestReferenceIDsAreSafeText(t *testing.T) {
	for _, c := range []struct {
		id      ReferenceID
		stratum uint8
		want    string
	}{{0x47505300, 1, "GPS"}, {0x52415445, 0, "RATE"}, {0x1b5b324a, 1, "1B5B324A"}, {0xc6120001, 2, "198.18.0.1"}} {
		if got := c.id.Text(c.stratum); got != c.want {
			t.Errorf("%#x reads %q, want %q", c.id, got, c.want)
		}
	}
}

func field(kind uint16, length int) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(kind)<<16|uint32(length)), make([]byte, length-4)...)
}

var trailers = []struct {
	name    string
	flags   byte
	trailer []byte
	want    Fault
}{
	{"plain", 0x23, nil, NoFault},
	{"symmetric active", 0x19, nil, NoFault},
	{"one unknown field", 0x23, field(0x7777, 28), NoFault},
	{"two unknown fields", 0x23, slices.Concat(field(0x7777, 16), field(0x7778, 32)), NoFault},
	{"a MAC in version 3", 0x1b, field(0x7777, 28), NoFault},
	{"MD5", 0x23, make([]byte, 20), NoFault},
	{"a field and SHA-1", 0x23, slices.Concat(field(0x7777, 16), make([]byte, 24)), NoFault},
	{"NTS", 0x23, slices.Concat(field(0x0104, 36), field(0x0404, 40)), NoFault},
	{"version 5", 0x2b, slices.Concat(AppendDraft(nil), field(0x7777, 4), field(0xf506, 28)), NoFault},
	{"version 5 with no draft", 0x2b, field(0x7777, 28), OtherVersion},
	{"version 5 of draft 8", 0x2b, bytes.Replace(AppendDraft(nil), []byte("09"), []byte("08"), 1), NoFault},
	{"version 5 of draft 7", 0x2b, bytes.Replace(AppendDraft(nil), []byte("09"), []byte("07"), 1), OtherVersion},
	{"version 5 of draft 10", 0x2b, bytes.Replace(AppendDraft(nil), []byte("09"), []byte("10"), 1), OtherVersion},
	{"version 5 with its draft unsigned", 0x2b, slices.Concat(field(0xf502, 24), AppendDraft(nil)), OtherVersion},
	{"version 5, symmetric", 0x29, AppendDraft(nil), OtherVersion},
	{"version 5 with a MAC of nothing", 0x2b, slices.Concat(AppendDraft(nil), field(0xf502, 4)), Malformed},
	{"a field past the end", 0x23, field(0x7777, 64)[:32], Malformed},
	{"a field of no length", 0x23, make([]byte, 28), Malformed},
	{"an odd length", 0x23, make([]byte, 5), Malformed},
}

func withTrailer(flags byte, trailer []byte) []byte {
	return slices.Concat([]byte{flags}, make([]byte, HeaderLen-1), trailer)
}

func TestParseTakesOnlyWellFormedTrailers(t *testing.T) {
	for _, c := range trailers {
		if got := Parse(withTrailer(c.flags, c.trailer), 40123, true, new(Packet)); got != c.want {
			t.Errorf("%s: %q, want %q", c.name, fmt.Sprint(got), fmt.Sprint(c.want))
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range trailers {
		f.Add(withTrailer(c.flags, c.trailer), uint16(Port))
	}
	every := AppendDraft(nil)
	for kind, length := range map[uint16]int{0xf503: 68, 0xf505: 8, 0xf507: 12, 0xf508: 16, 0xf509: 16} {
		every = append(every, field(kind, length)...)
	}
	f.Add(withTrailer(0x2b, every), uint16(Port))
	f.Fuzz(func(t *testing.T, payload []byte, port uint16) {
		var (
			request, parsed Packet
			reply           Header
		)
		if Parse(payload, port, true, &request) != NoFault {
			return
		}
		if !bytes.HasPrefix(payload, request.Append(nil)) {
			t.Fatal("the header does not encode to what it was decoded from")
		}
		x := Exchange{Clock: plainClock(), Pairs: mapPairs{}, Received: 1e9, Sending: 1e9}
		x.Reply(&request.Header, &reply)
		sent := reply.Append(nil)
		if request.Version == 5 {
			sent = AppendCorrection(x.AppendFields(sent, &request, new(Identity), 0), &request)
		}
		if len(sent) > len(payload) || request.Version == 5 && len(sent) != len(payload) || reply.Receive == reply.Transmit || parsed.Parse(sent) != NoFault {
			t.Fatalf("bad reply %x", sent)
		}
		if Parse(sent, port, true, &request) == NoFault {
			t.Fatal("another server would answer the reply")
		}
	})
}
