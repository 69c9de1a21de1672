package e2e_test

import (
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

func TestBesideARateLimitedNTPdRS(t *testing.T) {
	t.Parallel()
	w := lab.New(t).Wire()
	w.Server.NTPdRS("trixie", `
		server = [{listen = "127.0.0.1:11123", rate-limiting-cache-size = 16, rate-limiting-cutoff-ms = 2500}]
		synchronization = {local-stratum = 1}`)
	w.Serve("--source", "ntp:127.0.0.1:11123")
	// Readings keep coming: the state is seen to be young at three separate times.
	for range 3 {
		time.Sleep(2 * time.Second)
		w.Server.Eventually(func() error {
			if c := w.Server.Status().Clock; c.Reason != "following" || c.Age > 1.5 {
				return fmt.Errorf("the clock is %+v", c)
			}
			return nil
		})
	}
}

// relay forwards requests from one UDP address to another. It gives each reply to edit on its way back.
func relay(h *lab.Host, address, to string, edit func(reply []byte) []byte) {
	var front net.PacketConn
	h.Do(func() (err error) {
		front, err = net.ListenPacket("udp", address)
		return err
	})
	h.Cleanup(func() { front.Close() })
	back := h.Dial("udp", to)
	go func() {
		for packet := make([]byte, 1024); ; {
			n, from, err := front.ReadFrom(packet)
			if err != nil {
				return
			}
			_, _ = back.Write(packet[:n]) // a failure shows as no source
			n, _ = back.Read(packet)
			_, _ = front.WriteTo(edit(packet[:n]), from)
		}
	}()
}

// refuseSmoothing changes chronyd's reply as `opencommands tracking` does.
func refuseSmoothing(reply []byte) []byte {
	const smoothing, unauthorised, headerLen = 51, 2, 28
	if len(reply) < headerLen || binary.BigEndian.Uint16(reply[4:]) != smoothing {
		return reply
	}
	binary.BigEndian.PutUint32(reply[6:], 1<<16|unauthorised)
	return reply[:headerLen]
}

// The relay stands for a container runtime's published port.
func TestBesideAChronydInAContainer(t *testing.T) {
	t.Parallel()
	w := lab.New(t).Wire()
	w.Client.Chronyd("local stratum 3", "bindcmdaddress 0.0.0.0", "cmdallow "+w.Server4.String())
	relay(w.Server, "127.0.0.1:323", w.Client4.String()+":323", slices.Clone)
	w.Serve("--source", "chrony:127.0.0.1", "--user", "nobody")
	if reply := w.Client.NTP(w.Server4, false).Ask().Reply; reply.Stratum != 3 {
		t.Errorf("the reply is %+v", reply)
	}
}

func TestBesideAChronydThatWithholdsSmoothing(t *testing.T) {
	t.Parallel()
	w := lab.New(t).Wire()
	w.Server.Chronyd(withUpstream(w)).WaitSynchronised()
	relay(w.Server, "127.0.0.1:1323", "127.0.0.1:323", refuseSmoothing)
	daemon := w.Serve("--source", "chrony:127.0.0.1:1323")
	expect.Contains(t, daemon.Output(), "`opencommands`")
	expect.Offset(t, w.Client.NTP(w.Server4, false).Best(8), quarter, time.Millisecond)
}

// This test has /run/chrony, so it runs alone.
func TestAUserDoesNotKeepChronydsSocket(t *testing.T) {
	w := lab.New(t).Wire()
	w.Server.Chronyd("bindcmdaddress /run/chrony/chronyd.sock", "local")
	t.Cleanup(func() { os.RemoveAll("/run/chrony") })
	daemon := w.Serve("--source", "auto", "--user", "nobody")
	expect.Contains(t, daemon.Output(), "source=chrony:127.0.0.1")
}

func TestATimeDaemonThatStartsLateGetsItsPort(t *testing.T) {
	t.Parallel()
	w := lab.New(t).Wire()
	daemon := w.Server.Start(w.Server.Xdpntp("serve", "-i", w.Name, "--source", "local", "--socket-wait", "1m")...)
	time.Sleep(time.Second)
	host := w.Server.NTPdRS("trixie", `server = [{listen = "0.0.0.0:123"}]`)
	daemon.WaitFor(lab.Ready)
	expect.Contains(t, daemon.Output(), "UDP port 123 is in use")
	if host.Ended() {
		t.Errorf("ntpd-rs ended: %s", host.Output())
	}
}
