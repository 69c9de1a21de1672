package nts

import (
	"bytes"
	"encoding/hex"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func unhex(s string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	return b
}

func keysOf(aead AEAD, start ...byte) *sessionKeys {
	keys := &sessionKeys{aead: aead}
	copy(keys.bytes[:], start)
	return keys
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

func cookieFor(ring *Ring, aead AEAD) []byte {
	cookie := make([]byte, cookieLen(aead))
	ring.seal(cookie, keysOf(aead, 1, 2, 3), new(nonces).next())
	return cookie
}

func cookieFrom(ring *Ring) []byte { return cookieFor(ring, SIV256) }

func opens(ring *Ring, cookie []byte) bool {
	var keys sessionKeys
	return ring.open(cookie, &keys) && keys == *keysOf(keys.aead, 1, 2, 3)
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

func TestANewIntervalIsStoredOnlyOnceItIsUsed(t *testing.T) {
	dir := t.TempDir()
	cookie := cookieFrom(ringAt(t, dir, day, day0))
	_, err := OpenStore(dir, time.Hour, day0)
	if err != nil || !opens(ringAt(t, dir, day, day0.Add(9*time.Hour)), cookie) {
		t.Errorf("an interval that was never used stranded a cookie: %v", err)
	}
	ringAt(t, dir, time.Hour, day0)
	if opens(ringAt(t, dir, time.Hour, day0.Add(9*time.Hour)), cookie) {
		t.Error("the interval in use was not stored")
	}
}

func TestRandomBytesThatRepeatGiveNoTwoSessionsOneNonce(t *testing.T) {
	ring, random := ringAt(t, t.TempDir(), day, day0), make([]byte, nonceLen)
	var a, b [100]byte
	ring.seal(a[:], keysOf(SIV256, 1), random)
	ring.seal(b[:], keysOf(SIV256, 2), random)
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
