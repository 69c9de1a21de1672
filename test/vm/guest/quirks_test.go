//go:build vm

package guest_test

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/safchain/ethtool"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/report/status"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

// count reads one of the simulated NIC's counts of harm.
func (s *simulated) count(name string) int {
	text, err := os.ReadFile("/sys/module/simnic/parameters/" + name)
	s.Server.Must(err)
	n, err := strconv.Atoi(strings.TrimSpace(string(text)))
	s.Server.Must(err)
	return n
}

func check(w *lab.Wire, args ...string) string {
	return w.Server.MustRun(w.Server.Xdpntp("check", append([]string{"-i", w.Name}, args...)...)...)
}

// waitForStatus waits until the first interface's status passes a check.
func waitForStatus(w *lab.Wire, good func(status.Interface) bool) {
	w.Server.Eventually(func() error {
		if i := w.Server.Status().Interfaces[0]; !good(i) {
			return fmt.Errorf("status: %+v", i)
		}
		return nil
	})
}

func allZeroCopy(i status.Interface) bool { return i.Workers > 0 && i.ZeroCopy == i.Workers }

// checkTCP sends full-sized frames to the server's host.
func checkTCP(t *testing.T, w *lab.Wire, size int) {
	t.Helper()
	var listener net.Listener
	w.Server.Do(func() (err error) {
		listener, err = net.Listen("tcp", netip.AddrPortFrom(w.Server4, 0).String())
		return err
	})
	defer listener.Close()
	sent := bytes.Repeat([]byte("0123456789"), size/10)
	out := w.Client.Dial("tcp", listener.Addr().String())
	go func() {
		_, _ = out.Write(sent) // a failure shows as missing bytes
		out.Close()
	}()
	in, err := listener.Accept()
	w.Server.Must(err)
	defer in.Close()
	w.Server.Must(in.SetDeadline(time.Now().Add(time.Minute)))
	got, err := io.ReadAll(in)
	if !bytes.Equal(got, sent) {
		t.Errorf("TCP delivered %d of %d bytes: %v", len(got), len(sent), err)
	}
}

func TestSimulatedZeroCopy(t *testing.T) {
	t.Run("with buffers that round down", func(t *testing.T) {
		s := newSimulated(t, "rounds_buffers=1")
		daemon := s.Serve("--zero-copy")
		waitForStatus(s.Wire, allZeroCopy)
		checkTCP(t, s.Wire, 100_000)

		for _, h := range []*lab.Host{s.Server, s.Client} {
			h.Must(h.Netlink.LinkSetMTU(h.Link(s.Name), 3400))
		}
		daemon.WaitFor("at MTU 3400 the host would lose")
		checkTCP(t, s.Wire, 100_000)
	})
	t.Run("on a kernel that would crash", func(t *testing.T) {
		s := newSimulated(t, "zero_copy_tx_crashes=1 poses_as=st_gmac")
		old := []string{s.Server.Tool("bin/setarch"), "--uname-2.6"}
		expect.Contains(t, s.Server.MustRun(slices.Concat(old, s.Server.Xdpntp("check", "-i", s.Name, "--zero-copy"))...), "zero_copy: refused", "6.12.64")
		daemon := s.Server.Start(slices.Concat(old, s.Server.Xdpntp("serve", "-i", s.Name, "--source", "local", "--zero-copy"))...)
		daemon.WaitFor(lab.Ready)
		expect.Contains(t, daemon.Output(), "zero-copy is refused", "panics the kernel")
		checkMainJob(t, s.Wire)
		if s.count("crashes") != 0 {
			t.Error("the driver would have crashed")
		}
	})
	t.Run("without carrier", func(t *testing.T) {
		s := newSimulated(t, "pool_needs_carrier=1")
		s.Client.Must(s.Client.Netlink.LinkSetDown(s.Client.Link(s.Name)))
		expect.Contains(t, s.Serve("--zero-copy").Output(), "no carrier")
		s.Client.Must(s.Client.Netlink.LinkSetUp(s.Client.Link(s.Name)))
		waitForStatus(s.Wire, allZeroCopy)
		if s.count("crashes") != 0 {
			t.Error("the driver would have crashed")
		}
	})
}

func TestSimulatedCardIsResetOnlyForANewProgram(t *testing.T) {
	s := newSimulated(t, "swap_resets=1 poses_as=igc")
	expect.Contains(t, check(s.Wire), "limited  nic0 upgrade: on igc", "resets the card")
	s.Server.MustRun(s.Released(lab.LastRelease, "attach")...)
	expect.Contains(t, s.Attach(), "the program was replaced", "resets the card")
	id, resets := expect.ProgramID(s.Server, s.Name), s.count("resets")

	file := s.Server.File("x.toml", "")
	daemon := s.Serve("--config", file)
	s.Server.Must(os.WriteFile(file, []byte(`deny = "198.18.9.0/24"`), 0))
	daemon.Signal(syscall.SIGHUP)
	daemon.WaitFor("msg=reloaded")
	daemon.Stop()
	s.Attach()
	s.Serve()
	if now := expect.ProgramID(s.Server, s.Name); now != id || s.count("resets") != resets || resets != 2 {
		t.Errorf("program %d became %d, and %d resets became %d", id, now, resets, s.count("resets"))
	}
	// `attach` had loaded the form that reads receive timestamps.
	rx, tx := s.measure(1, 25)
	checkMostlyHardware(t, rx, tx)
}

func TestSimulatedFrames(t *testing.T) {
	for _, quirks := range []string{"no_headroom=1", "no_linear_data=1", "no_bound_fragments=1"} {
		t.Run(quirks, func(t *testing.T) {
			s := newSimulated(t, quirks)
			checkEveryFeature(t, s.Wire)
			s.waitForEvents("rx_stamp_hardware", "tx_stamp_hardware", "nts_verified", "mac_verified")
			checkMainJob(t, s.Wire)
			checkTCP(t, s.Wire, 20_000)
		})
	}
	t.Run("jumbo frames on Linux 6.3 to 6.6, and the rules", func(t *testing.T) {
		s := newSimulated(t, "no_linear_data=1 no_bound_fragments=1")
		s.Server.Reference()
		s.Serve("--deny", "2001:db8::/32")
		expect.Serves(t, s.Client, s.Server4)
		expect.SilenceExplained(s.Server, s.Client.NTP(s.Server6, false), "denied")
		if i := s.Server.Status().Interfaces[0]; i.Mode != "native" || i.Timestamps.RXFor != "workers" || i.XDP.Dropped["denied"] == 0 {
			t.Errorf("status: %+v", i)
		}
	})
}

func TestSimulatedTimestampQuirks(t *testing.T) {
	t.Run("no software transmit timestamp", func(t *testing.T) {
		s := newSimulated(t, "no_software_tx=1")
		s.Serve("--timestamps", "software")
		s.measure(4, 10)
		waitForStatus(s.Wire, func(i status.Interface) bool {
			return i.AFXDP.Events["tx_stamp_software"]+i.AFXDP.Events["tx_stamp_late"] == i.AFXDP.Events["pair_saved"]
		})
	})
	t.Run("shared receive timestamps, by a driver that is not known", func(t *testing.T) {
		s := newSimulated(t, "shared_rx=1")
		s.Serve()
		s.PinNeighbours()
		b := newBurster(s.Wire, 16)
		for range 10 {
			b.ask()
		}
		s.measure(12, 10) // which fails on another frame's timestamp
		s.waitForEvents("rx_stamp_shared")
	})
	t.Run("shared receive timestamps, by mlx5", func(t *testing.T) {
		s := newSimulated(t, "shared_rx=1 poses_as=mlx5_core")
		expect.Contains(t, check(s.Wire), "run: ethtool --set-priv-flags nic0 rx_cqe_compress off")
		s.Serve()
		if rx, _ := s.measure(1, 10); rx.hardware != 0 {
			t.Errorf("they are used: %+v", rx)
		}
		s.Server.Ethtool(func(tool *ethtool.Ethtool) error {
			return tool.UpdatePrivFlags(s.Name, map[string]bool{"rx_cqe_compress": false})
		})
		waitForStatus(s.Wire, func(i status.Interface) bool { return i.Timestamps.RX == "hardware" })
	})
	t.Run("sfc without its licence", func(t *testing.T) {
		s := newSimulated(t, "no_tx_licence=1 poses_as=sfc")
		expect.Contains(t, check(s.Wire), "ok       nic0 rx_timestamps", "limited  nic0 tx_timestamps: software: the NIC does not stamp what it sends")
	})
	for quirks, reason := range map[string]string{"in_phy=1": "the PHY's", "stamping_resets=1 poses_as=mlx4_en": "restarts the port"} {
		t.Run(quirks, func(t *testing.T) {
			s := newSimulated(t, quirks)
			expect.Contains(t, check(s.Wire), "limited  nic0 tx_timestamps", reason)
			expect.Contains(t, s.Serve().Output(), "using software timestamps", reason)
			expect.Serves(t, s.Client, s.Server4)
			if s.count("settings_written") != 0 {
				t.Error("the NIC's settings were changed")
			}
		})
	}
}

func TestSimulatedPacing(t *testing.T) {
	events := func(s *simulated) map[string]uint64 { return s.Server.Status().Interfaces[0].AFXDP.Events }
	for _, quirks := range []string{"stamp_slots=1 poses_as=igb", "stamp_slots=4 poses_as=igc"} {
		t.Run(quirks, func(t *testing.T) {
			s := newSimulated(t, quirks)
			s.Serve()
			// measure fails on a timestamp that went to another packet.
			if _, tx := s.measure(12, 30); tx.hardware < 4*tx.software {
				t.Errorf("%+v, with events %v", tx, events(s))
			}
		})
	}
	// The first card is too slow for a burst, and the second has stopped.
	for _, quirks := range []string{"delay_ms=10", "delay_ms=15000"} {
		t.Run(quirks, func(t *testing.T) {
			s := newSimulated(t, quirks+" stamp_slots=1 poses_as=igb")
			s.Serve()
			s.PinNeighbours()
			b := newBurster(s.Wire, 64)
			for range 6 {
				for _, r := range b.ask() {
					// Sixty-four in turn would take over half a second.
					if r.interleaved && r.held > 250*time.Millisecond {
						t.Fatalf("a reply was held for %s", r.held)
					}
				}
			}
			if e := events(s); e["tx_stamp_busy"] < 64 || e["tx_stamp_software"] < 4*64 {
				t.Errorf("events: %v", e)
			}
		})
	}
}

func TestSimulatedSmallRing(t *testing.T) {
	s := newSimulated(t, "ring_size=16")
	daemon := s.Serve()
	s.PinNeighbours()
	const clients = 40
	conn := s.Client.Dial("udp", netip.AddrPortFrom(s.Server4, ntp.Port).String())
	var origins []ntp.Timestamp
	for range clients {
		origins = append(origins, expect.Interleaved(s.Client, s.Client.NTP(s.Server4, true)).Reply.Receive)
	}
	// The requests come slowly enough for the ring, and the worker finds them all at once.
	before := s.Server.Status().Interfaces[0]
	daemon.Pause()
	for _, origin := range origins {
		_, err := conn.Write((&ntp.Header{Version: 4, Mode: ntp.ModeClient, Origin: origin, Receive: 1, Transmit: 2}).Append(nil))
		s.Client.Must(err)
	}
	time.Sleep(50 * time.Millisecond)
	daemon.Signal(syscall.SIGCONT)
	waitForStatus(s.Wire, func(i status.Interface) bool {
		redirected := i.XDP.Events["redirected"] - before.XDP.Events["redirected"]
		sent := i.AFXDP.Responses.Interleaved.IPv4 - before.AFXDP.Responses.Interleaved.IPv4
		return sent > 16 && sent+i.AFXDP.Dropped["send_failed"] == redirected
	})
}
