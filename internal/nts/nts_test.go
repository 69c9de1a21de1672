package nts

import (
	"bytes"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"xdpntp/internal/bpf"
	"xdpntp/internal/ntp"
)

func unhex(s string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	return b
}

func TestRFC5297Vectors(t *testing.T) {
	for _, v := range []struct {
		key, plain, sealed string
		data               []string
	}{{
		"fffefdfc fbfaf9f8 f7f6f5f4 f3f2f1f0 f0f1f2f3 f4f5f6f7 f8f9fafb fcfdfeff", "11223344 55667788 99aabbcc ddee",
		"85632d07 c6e8f37f 950acd32 0a2ecc93 40c02b96 90c4dc04 daef7f6a fe5c",
		[]string{"10111213 14151617 18191a1b 1c1d1e1f 20212223 24252627"},
	}, {
		"7f7e7d7c 7b7a7978 77767574 73727170 40414243 44454647 48494a4b 4c4d4e4f",
		hex.EncodeToString([]byte("this is some plaintext to encrypt using SIV-AES")),
		"7bdb6e3b 432667eb 06f4d14b ff2fbd0f cb900f2f ddbe4043 26601965 c889bf17 dba77ceb 094fa663 b7a3f748 ba8af829 ea64ad54 4a272e9c 485b62a3 fd5c0d",
		[]string{"00112233 44556677 8899aabb ccddeeff deaddada deaddada ffeeddcc bbaa9988 77665544 33221100", "10203040 50607080 90a0", "09f91102 9d74e35b d84156c5 635688c0"},
	}} {
		var data [][]byte
		for _, d := range v.data {
			data = append(data, unhex(d))
		}
		sealed, err1 := newCipher(unhex(v.key)).Seal(nil, unhex(v.plain), data...)
		plain, err2 := newCipher(unhex(v.key)).Open(nil, unhex(v.sealed), data...)
		if err := errors.Join(err1, err2); err != nil || !bytes.Equal(sealed, unhex(v.sealed)) || !bytes.Equal(plain, unhex(v.plain)) {
			t.Errorf("sealed %x, opened %x: %v", sealed, plain, err)
		}
	}
}

var day0 = time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)

const day = 24 * time.Hour

func ringAt(t testing.TB, dir string, rotate time.Duration, now time.Time) *Ring {
	t.Helper()
	store, err := OpenStore(dir, rotate, now)
	if err != nil {
		t.Fatal(err)
	}
	ring, err := store.Ring(now)
	if err != nil {
		t.Fatal(err)
	}
	return ring
}

func cookieFrom(ring *Ring) []byte {
	cookie := make([]byte, cookieLen)
	ring.seal(cookie, &sessionKeys{1, 2, 3}, new(nonces).next())
	return cookie
}

func opens(ring *Ring, cookie []byte) bool {
	var keys sessionKeys
	return ring.open(cookie, &keys) && keys == sessionKeys{1, 2, 3}
}

func TestCookiesOutliveRestartsAndSevenRotations(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	cookie := cookieFrom(ringAt(t, dir, day, day0))
	first, _ := os.ReadFile(filepath.Join(dir, KeyFile))
	for days := range 10 {
		ring := ringAt(t, dir, day, day0.Add(time.Duration(days)*day))
		if opens(ring, cookie) != (days <= keptKeys) || days > 0 && bytes.HasPrefix(cookieFrom(ring), cookie[:idLen]) {
			t.Errorf("after %d days, it opens: %t", days, opens(ring, cookie))
		}
	}
	if opens(ringAt(t, dir, day, day0), cookie) {
		t.Error("the file still has the first key")
	}
	entries, _ := os.ReadDir(dir)
	if info, err := os.Stat(filepath.Join(dir, KeyFile)); err != nil || info.Mode() != 0o600 || len(entries) != 1 {
		t.Errorf("the directory has %v: %v", entries, info)
	}

	// A server with a copy from the first day, and its clock a little behind, keeps step.
	other := t.TempDir()
	if err := os.WriteFile(filepath.Join(other, KeyFile), first, 0o600); err != nil {
		t.Fatal(err)
	}
	a, b := ringAt(t, dir, day, day0.Add(30*day)), ringAt(t, other, day, day0.Add(30*day-time.Second))
	if !opens(a, cookieFrom(b)) || !opens(b, cookieFrom(a)) || opens(ringAt(t, t.TempDir(), day, day0), cookieFrom(a)) {
		t.Error("servers that share keys, and only those, must open each other's cookies")
	}
	if !opens(ringAt(t, dir, time.Hour, day0.Add(30*day)), cookieFrom(a)) {
		t.Error("a new rotation interval stranded a cookie")
	}
}

func TestRandomBytesThatRepeatGiveNoTwoSessionsOneNonce(t *testing.T) {
	ring, random := ringAt(t, t.TempDir(), day, day0), make([]byte, nonceLen)
	var a, b [cookieLen]byte
	ring.seal(a[:], &sessionKeys{1}, random)
	ring.seal(b[:], &sessionKeys{2}, random)
	if nonce := a[idLen:][:nonceLen]; bytes.Equal(nonce, b[idLen:][:nonceLen]) || bytes.Equal(nonce[1:], random[1:]) {
		t.Errorf("the nonce repeats, or shows the key: %x and %x", a, b)
	}
}

func TestAClockThatLeapsAheadDestroysNoKey(t *testing.T) {
	dir := t.TempDir()
	cookie := cookieFrom(ringAt(t, dir, day, day0))
	for _, c := range []struct {
		days    []time.Duration
		outlive bool
	}{{[]time.Duration{0, 365, 0}, true}, {[]time.Duration{365, 366}, false}} {
		store, err := OpenStore(dir, day, day0)
		for _, days := range c.days {
			if err == nil {
				_, err = store.Ring(day0.Add(days * day))
			}
		}
		if err != nil || opens(ringAt(t, dir, day, day0), cookie) != c.outlive {
			t.Errorf("after days %d, the first key should be in the file: %t (%v)", c.days, c.outlive, err)
		}
	}
}

// A file and a cookie of format version 1, which every later release must open.
func TestFormatVersion1(t *testing.T) {
	dir := t.TempDir()
	file := `{"version":1,"id":7,"secret":"AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=","since":"2027-01-01T00:00:00Z","rotate_seconds":86400}`
	if err := os.WriteFile(filepath.Join(dir, KeyFile), []byte(file), 0o600); err != nil {
		t.Fatal(err)
	}
	ring := ringAt(t, dir, day, day0.Add(3*day))
	if !opens(ring, unhex("0000000ad4c20fc24bb3c751e8381333a6f8a494ac1b07f218fdbb578990baaa38212d8697176561990c08e03a95af339d36"+
		"3e50b603c937b792636663b531553cb83099ce6c1c29200ed8f2458a26f908cb41bfdf2400de44d9316e01f4dafa1d6ad769")) {
		t.Errorf("the cookie does not open; a new one is %x", cookieFrom(ring))
	}
}

func TestABadKeyFileIsLeftAlone(t *testing.T) {
	for content, want := range map[string]string{"": "damaged", `{"version":1,"secret":"hunter2"}`: "damaged", `{"version":2}`: "format version 2"} {
		path := filepath.Join(t.TempDir(), KeyFile)
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := OpenStore(filepath.Dir(path), day, day0)
		if after, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") || string(after) != content {
			t.Errorf("%q: %v", content, err)
		}
	}
}

func TestLostRepliesAreMadeUpForByPlaceholders(t *testing.T) {
	ring := ringAt(t, t.TempDir(), day, day0)
	session := &Session{keys: sessionKeys{1, 2, 3}, cookies: [][]byte{cookieFrom(ring), cookieFrom(ring)}}
	header := (&ntp.Header{Version: 4, Mode: ntp.ModeClient}).Append(nil)
	raw, _ := session.Sign(slices.Clone(header))
	var (
		request, reply ntp.Packet
		server         Responder
	)
	if request.Parse(raw) != bpf.None || server.Open(&request, ring) != nil {
		t.Fatal("the request is refused")
	}
	answer := server.Seal(header)
	if reply.Parse(answer); session.Verify(&reply) != nil || len(session.cookies) != maxCookies || len(answer) > len(raw) || len(answer) != len(header)+server.Len() {
		t.Errorf("%d cookies, from %d bytes for %d", len(session.cookies), len(answer), len(raw))
	}
	if answer[1] ^= 1; session.Verify(&reply) == nil {
		t.Error("a changed reply verifies")
	}
}

func message(records ...keRecord) (b []byte) {
	for _, r := range records {
		b = appendRecord(b, r.kind, r.body)
	}
	return appendRecord(b, critical|recordEnd, nil)
}

var (
	v4       = keRecord{kind: critical | recordProtocol, body: numbers(protocolV4)}
	v5or4    = keRecord{kind: critical | recordProtocol, body: numbers(protocolV5, protocolV4)}
	siv      = keRecord{kind: recordAEAD, body: numbers(30, aeadSIV)}
	requests = map[string]struct {
		message []byte
		want    string
	}{
		"version 4":                {message(v4, siv, keRecord{kind: 99}), "4"},
		"version 5":                {message(v5or4, siv, keRecord{kind: recordDraft, body: []byte(ntp.Draft)}), "5"},
		"version 5, another draft": {message(v5or4, siv, keRecord{kind: recordDraft, body: []byte("x")}), "4"},
		"another protocol":         {message(keRecord{kind: recordProtocol, body: numbers(1)}), "does not have NTS for"},
		"another algorithm":        {message(v4, keRecord{kind: recordAEAD, body: numbers(30)}), "does not have AES-SIV"},
		"an unknown critical":      {message(v4, siv, keRecord{kind: critical | 99}), "code [0]"},
		"no algorithm":             {message(v4), "code [1]"},
		"two protocols":            {message(v4, v4, siv), "code [1]"},
		"cut off":                  {message(v4, siv)[:9], "code [1]"},
		"too long":                 {message(v4, siv, keRecord{kind: 99, body: make([]byte, maxRequestLen)}), "code [1]"},
	}
)

// negotiate returns the version that a request comes to, or why there is none.
func negotiate(ring *Ring, raw []byte) string {
	request, _ := readMessage(bytes.NewReader(raw), maxRequestLen)
	response, _ := respond(request, &KESettings{Ring: ring, NTPPort: 1123, NTPv5: true}, func(uint16) (sessionKeys, error) { return sessionKeys{1, 2, 3}, nil })
	records, err := readMessage(bytes.NewReader(response), maxResponseLen)
	if err != nil {
		return "unreadable"
	}
	var s Session
	if _, err := s.take(records, []uint16{protocolV4, protocolV5}); err != nil {
		return err.Error()
	}
	if s.Port != 1123 || len(s.cookies) != maxCookies || !opens(ring, s.cookies[7]) {
		return "unreadable"
	}
	return string('0' + rune(s.Version))
}

func TestNegotiation(t *testing.T) {
	ring := ringAt(t, t.TempDir(), day, day0)
	for name, c := range requests {
		if got := negotiate(ring, c.message); got != c.want && (len(c.want) == 1 || !strings.Contains(got, c.want)) {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}

func FuzzKeyEstablishment(f *testing.F) {
	ring := ringAt(f, f.TempDir(), day, day0)
	for _, c := range requests {
		f.Add(c.message)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if negotiate(ring, raw) == "unreadable" {
			t.Fatal("the response is unreadable")
		}
		// The same bytes as a hostile server's response.
		records, _ := readMessage(bytes.NewReader(raw), maxResponseLen)
		var s Session
		if _, err := s.take(records, []uint16{protocolV4}); err == nil {
			if _, err := s.Sign(make([]byte, ntp.HeaderLen)); err != nil {
				t.Fatal(err)
			}
		}
	})
}
