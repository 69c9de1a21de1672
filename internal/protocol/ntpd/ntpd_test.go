package ntpd

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"
)

// observation is a real ntpd-rs's state. It followed 198.18.0.2 at poll 0.
func observation(t *testing.T) []byte {
	state, err := os.ReadFile("testdata/ntpd-rs-1.4.0.json")
	if err != nil {
		t.Fatal(err)
	}
	return append(binary.BigEndian.AppendUint64(nil, uint64(len(state))), state...)
}

func TestOnlyReachedServersAreObserved(t *testing.T) {
	got, err := parseObservation(bytes.NewReader(observation(t)))
	want := []Source{{Address: netip.MustParseAddrPort("198.18.0.2:123"), Poll: time.Second}}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("the sources are %v: %v", got, err)
	}
	silent := bytes.Replace(observation(t), []byte(`"unanswered_polls":0`), []byte(`"unanswered_polls":8`), 1)
	got, err = parseObservation(bytes.NewReader(silent))
	if err != nil || got != nil {
		t.Errorf("after eight unanswered polls, the sources are %v: %v", got, err)
	}
}

func TestAnObservationThatIsCutOffNamesNobody(t *testing.T) {
	whole := observation(t)
	for length := range len(whole) {
		got, err := parseObservation(bytes.NewReader(whole[:length]))
		if err == nil || got != nil {
			t.Fatalf("%d bytes give %v: %v", length, got, err)
		}
	}
}

func TestOnlyAnAddressIsTakenForOne(t *testing.T) {
	for variables, want := range map[string]string{
		"srcadr=2001:db8::2, srcport=123, hpoll=3\r\n":    "[2001:db8::2]:123",
		"srcadr=[2001:db8::2],\r\nsrcport=123":            "[2001:db8::2]:123",
		`hpoll=6, srcadr="192.0.2.1", srcport=1123`:       "192.0.2.1:1123",
		"srcadr=time.example.org, srcport=123, hpoll=6\n": netip.AddrPort{}.String(),
	} {
		got := parseVariables(variables).Address.String()
		if got != want {
			t.Errorf("%q gives %s, want %s", variables, got, want)
		}
	}
}
