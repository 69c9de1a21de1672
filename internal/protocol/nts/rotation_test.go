package nts

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func mustOpen(t *testing.T, dir string, rotate time.Duration, now time.Time) *Store {
	t.Helper()
	store, err := OpenStore(dir, rotate, now)
	if err != nil {
		t.Fatal(err)
	}
	return store
}

func mustRing(t *testing.T, store *Store, now time.Time) *Ring {
	t.Helper()
	ring, err := store.Ring(now)
	if err != nil {
		t.Fatal(err)
	}
	return ring
}

func TestAFileFromBefore1970Opens(t *testing.T) {
	dir := t.TempDir()
	file := `{"version":1,"id":7,"secret":"AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=","since":"1967-11-12T00:00:00Z","rotate_seconds":86400}`
	err := os.WriteFile(filepath.Join(dir, KeyFile), []byte(file), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	cookie := cookieFrom(ringAt(t, dir, day, day0))
	if !opens(ringAt(t, dir, day, day0.Add(day)), cookie) {
		t.Error("a cookie does not outlive a rotation")
	}
}

func TestBriefJumpsOfTheClockNeverSplitAFleet(t *testing.T) {
	for seed := range uint64(20) {
		r := rand.New(rand.NewPCG(seed, 0))
		rotate := []time.Duration{time.Hour, day, 7 * day}[r.IntN(3)]
		dir, otherDir := t.TempDir(), t.TempDir()
		store := mustOpen(t, dir, rotate, day0)
		err := os.Link(filepath.Join(dir, KeyFile), filepath.Join(otherDir, KeyFile))
		if err != nil {
			t.Fatal(err)
		}
		other, now := mustOpen(t, otherDir, rotate, day0), day0
		for range 15 {
			// The jump ends just before a rotation, and lasts until just after it.
			wrong := now.Add(time.Duration(r.IntN(800)-400) * rotate).Sub(day0).Truncate(rotate)
			for _, by := range []time.Duration{-time.Second, time.Second} {
				if r.IntN(4) == 0 {
					store = mustOpen(t, dir, rotate, day0.Add(wrong+by))
				}
				mustRing(t, store, day0.Add(wrong+by))
			}
			now = now.Add(time.Duration(r.Int64N(int64(2 * rotate))))
			ours, theirs := mustRing(t, store, now), mustRing(t, other, now)
			if ours.sealing() != theirs.sealing() || !opens(ours, cookieFrom(theirs)) || !opens(theirs, cookieFrom(ours)) {
				t.Fatalf("seed %d: at %s the keys are %d and %d", seed, now, ours.sealing(), theirs.sealing())
			}
		}
	}
}

func TestEveryFileThatIsWrittenOpensAndRotates(t *testing.T) {
	intervals := []time.Duration{time.Minute, time.Hour, day, 365 * day}
	for seed := range uint64(20) {
		r := rand.New(rand.NewPCG(seed, 1))
		dir := t.TempDir()
		for range 6 {
			rotate := intervals[r.IntN(len(intervals))]
			now := day0.Add(time.Duration(r.IntN(30)-15) * day)
			store := mustOpen(t, dir, rotate, now)
			first := mustRing(t, store, now)
			step := max(rotate, time.Hour)
			var last *Ring
			for i := range 6 {

				last = mustRing(t, store, now.Add(time.Duration(i)*step/2+step/2))
			}
			if last.sealing() == first.sealing() {
				t.Fatalf("seed %d: every %s from %s, the key stays %d: %s", seed, rotate, now, first.sealing(), store.Warning())
			}
			if rotate > day {
				break // the next would be years of minutes back
			}
		}
	}
}

func TestAWrongClockIsWarnedOf(t *testing.T) {
	for want, days := range map[string][]time.Duration{"do not rotate": {-365}, "far ahead": {365}, "gone back": {6, 1}} {
		store := mustOpen(t, t.TempDir(), day, day0)
		for _, n := range days {
			mustRing(t, store, day0.Add(n*day))
		}
		if !strings.Contains(store.Warning(), want) {
			t.Errorf("after days %d, the warning is %q", days, store.Warning())
		}
	}
}

func TestAHostThatRestartsDailyStillDropsOldKeys(t *testing.T) {
	dir := t.TempDir()
	cookie, back := cookieFrom(ringAt(t, dir, day, day0)), day0.Add(20*day)
	store := mustOpen(t, dir, day, back)
	for hours := range time.Duration(3) {
		mustRing(t, store, back.Add(hours*time.Hour))
	}
	if opens(ringAt(t, dir, day, day0), cookie) {
		t.Error("the file still has the first key")
	}
}
