package clock

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"xdpntp/internal/protocol/ntp"
)

// recorded reads a real daemon's replies: on each line, what was asked and then the reply in hex.
func recorded(t *testing.T, name string) map[string][]byte {
	text, err := os.ReadFile("testdata/" + name + ".txt")
	if err != nil {
		t.Fatal(err)
	}
	replies := make(map[string][]byte)
	for line := range strings.Lines(string(text)) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		fields := strings.Fields(line)
		replies[fields[0]], err = hex.DecodeString(fields[1])
		if err != nil {
			t.Fatal(err)
		}
	}
	return replies
}

// replyTo finds the recorded reply, and copies into it what it must echo of this request.
func replyTo(request []byte, replies map[string][]byte) []byte {
	const chronyVersion, modeControl = 6, 6
	asked, echo, echoAt := "time", request[min(40, len(request)):], 24
	switch {
	case request[0] == chronyVersion:
		asked = fmt.Sprintf("command/%d/%d", binary.BigEndian.Uint16(request[4:]), binary.BigEndian.Uint32(request[20:]))
		echo, echoAt = request[8:12], 16
	case request[0]&7 == modeControl:
		asked = fmt.Sprintf("control/%d/%d", request[1], binary.BigEndian.Uint16(request[6:]))
		echo, echoAt = request[2:4], 2
	}
	reply := slices.Clone(replies[asked])
	if reply != nil {
		copy(reply[echoAt:], echo)
	}
	return reply
}

// replay answers on loopback as the recorded daemon did, and returns the address.
func replay(t *testing.T, name string) string {
	replies := recorded(t, name)
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	go func() {
		request := make([]byte, 512)
		for {
			n, from, err := conn.ReadFrom(request)
			if err != nil {
				return
			}
			_, _ = conn.WriteTo(replyTo(request[:n], replies), from) // a failure shows as no reading
		}
	}()
	return conn.LocalAddr().String()
}

func readRecorded(t *testing.T, kind, name string) (reading, upstreams) {
	s := Spec{kind: kind, address: replay(t, name)}.open(Options{})
	defer s.close()
	r, err := s.read(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return r, upstreamsOf(t.Context(), s)
}

func TestARecordedChronydIsReadAsChronycReadIt(t *testing.T) {
	r, u := readRecorded(t, kindChrony, "chronyd")
	if !r.synchronised() || r.stratum != 2 || r.referenceID != 0x2d47fd05 || r.upstream.String() != "2001:db8::2" || r.smears {
		t.Errorf("the reading is %+v", r)
	}
	if r.lastCorrection != 13882 || r.rootDelay != 112787 {
		t.Errorf("the last correction is %s, and the root delay %s", r.lastCorrection, r.rootDelay)
	}
	// These two move, and chronyc asked a moment later.
	if (r.offset-249998122).Abs() > time.Microsecond || (r.rootDispersion-878826).Abs() > 10*time.Microsecond {
		t.Errorf("the offset is %s, and the root dispersion %s", r.offset, r.rootDispersion)
	}
	if math.Abs(r.frequency+5.753e-6) > 1e-9 {
		t.Errorf("the frequency is %g", r.frequency)
	}
	if !slices.Equal(u.servers, []string{"[2001:db8::2]:123", "198.18.0.2:123"}) || u.measuresEvery != 128*time.Second {
		t.Errorf("its servers are %+v", u)
	}
}

func TestARecordedChronydThatReachesNoServer(t *testing.T) {
	r, u := readRecorded(t, kindChrony, "chronyd-unsynchronised")
	if r.synchronised() || !strings.Contains(r.problem, "chronyc sources") || u.servers != nil {
		t.Errorf("the reading is %+v, and its servers are %+v", r, u)
	}
}

func TestARecordedNTPsecNamesItsIPv6Server(t *testing.T) {
	r, u := readRecorded(t, kindNTP, "ntpsec")
	if !r.synchronised() || r.stratum != 2 || r.referenceID != 0x2d47fd05 || r.measurement != 0xef3bb9d0429a18ae || r.rootDelay != ntp.Short(79).Duration() {
		t.Errorf("the reading is %+v", r)
	}
	if !slices.Equal(u.servers, []string{"[2001:db8::2]:123"}) || u.measuresEvery != 8*time.Second {
		t.Errorf("its servers are %+v", u)
	}
}

func TestARecordedNTPdRSHidesItsMeasurements(t *testing.T) {
	r, _ := readRecorded(t, kindNTP, "ntpd-rs")
	if !r.synchronised() || r.stratum != 2 || r.basis != byHiddenMeasurement || r.measurement != uint64(r.rootDelay) {
		t.Errorf("the reading is %+v", r)
	}
}
