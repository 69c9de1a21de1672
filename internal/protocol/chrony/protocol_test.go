package chrony

import (
	"encoding/binary"
	"errors"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// answering connects to a stand-in that sends some replies to the first request. Each
// starts as a good one, and is then changed.
func answering(t *testing.T, cmd command, changes ...func(reply []byte) []byte) *Conn {
	path := filepath.Join(t.TempDir(), "s")
	server, err := net.ListenPacket("unixgram", path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { server.Close() })
	go func() {
		request := make([]byte, 512)
		n, from, _ := server.ReadFrom(request)
		for _, change := range changes {
			reply := make([]byte, min(n, replyHeaderLen+cmd.length))
			reply[0], reply[1], reply[7] = 6, 2, byte(cmd.reply)
			copy(reply[16:20], request[8:])
			_, _ = server.WriteTo(change(reply), from) // a failure shows as no reply
		}
	}()
	conn, err := Dial(t.Context(), path, 10*time.Second)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return conn
}

func with(at int, value uint32) func([]byte) []byte {
	return func(reply []byte) []byte {
		binary.BigEndian.PutUint32(reply[at:], value)
		return reply
	}
}

func TestALateReplyIsNotTakenForTheNewOne(t *testing.T) {
	const correction, minusQuarter, half = replyHeaderLen + 40, 0x01800000, 0x02800000
	late := func(reply []byte) []byte {
		reply[19]++
		return with(correction, half)(reply)
	}
	got, err := answering(t, tracking, late, with(correction, minusQuarter)).Tracking()
	if err != nil || got.Correction != -0.25 {
		t.Errorf("the correction is %g: %v", got.Correction, err)
	}
}

func TestRefusals(t *testing.T) {
	const status = 8
	got, err := answering(t, smoothing, with(status, statusNotEnabled<<16)).Smoothing()
	if err != nil || got.Enabled {
		t.Errorf("without smoothtime: %+v, %v", got, err)
	}
	_, err = answering(t, smoothing, with(status, statusUnauthorised<<16)).Smoothing()
	if !errors.Is(err, ErrNotOpen) {
		t.Errorf("a command that is not open: %v", err)
	}
	_, err = answering(t, tracking, func(reply []byte) []byte { return reply[:len(reply)-1] }).Tracking()
	if err == nil || !strings.Contains(err.Error(), "unknown format") {
		t.Errorf("a short reply: %v", err)
	}
}
