package worker

import (
	"bytes"
	"testing"
	"time"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/userspace/internal/respond"
)

func TestASlotIsFreedByItsOwnStampOrByTime(t *testing.T) {
	slots, now := newStampSlots(2), time.Now()
	slots.occupy(1, now)
	slots.occupy(2, now.Add(time.Millisecond))
	slots.release(3)
	slots.expire(now.Add(slotPatience))
	if slots.free() {
		t.Fatal("a slot is free too soon")
	}
	slots.release(2)
	if !slots.free() || !slots.busy() {
		t.Fatalf("after one timestamp: %+v", slots)
	}
	slots.expire(now.Add(2 * slotPatience))
	if slots.busy() || !slots.working() {
		t.Errorf("after one was lost: %+v", slots)
	}
}

func TestNobodyWaitsForANICThatHasStoppedStamping(t *testing.T) {
	slots, now := newStampSlots(1), time.Now()
	for pair := range ntp.Timestamp(maxLostStamps) {
		slots.occupy(pair, now)
		now = now.Add(2 * slotPatience)
		slots.expire(now)
		slots.release(pair) // too late
	}
	if slots.working() {
		t.Fatal("replies still wait")
	}
	slots.occupy(9, now)
	slots.release(9)
	if !slots.working() {
		t.Error("they never wait again")
	}
}

func TestEveryBasicReplyGoesAheadOfTheInterleaved(t *testing.T) {
	var out outbox
	for _, name := range "IbIIcdI" {
		out.add([]byte{byte(name)}, respond.ReplyKind{Outcome: ntp.Outcome{Interleaved: name == 'I'}})
	}
	if got := string(bytes.Join(out.frames, nil)); got != "bcdIIII" || out.replies[2].Interleaved || !out.replies[3].Interleaved {
		t.Errorf("the order is %s, with kinds %v", got, out.replies)
	}
}
