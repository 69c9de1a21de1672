//go:build vm

package guest_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/protocol/ptp"
	"xdpntp/internal/report/status"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

func medianSize(misses []time.Duration) time.Duration {
	var sizes []time.Duration
	for _, miss := range misses {
		sizes = append(sizes, miss.Abs())
	}
	slices.Sort(sizes)
	return sizes[len(sizes)/2]
}

func TestSimulatedCardsThatKeepStampsFromXDP(t *testing.T) {
	for _, quirks := range []string{"no_rx_in_xdp=1", "no_rx_in_xdp=1 appends_stamp=1", "no_rx_in_xdp=1 ptp_only=1", "no_rx_in_xdp=1 in_phy=1"} {
		t.Run(quirks, func(t *testing.T) {
			s := newSimulated(t, quirks+" coalesce_us=100")
			s.overPTP = strings.Contains(quirks, "ptp_only") || strings.Contains(quirks, "in_phy")
			// The burst is just enough for requests that are judged once.
			daemon := s.Serve("--ptp-port", "319", "--rate-limit", "0.01", "--rate-burst", "40", "--rate-leak", "0")
			rx, tx := s.misses(1, 40)
			i := s.Server.Status().Interfaces[0]
			if max(medianSize(rx), medianSize(tx)) > bound || i.XDP.Events["relayed"] < 39 || i.XDP.Events["redirected"] != i.XDP.Events["relayed"] {
				t.Errorf("receive times miss by %v, and transmit times by %v; status: %+v", rx, tx, i)
			}
			daemon.Stop()
			expect.NothingLeft(t, s.Server, s.Name)

			filter := map[bool]string{false: "all", true: "none"}[s.overPTP] // ours stays set
			s.Server.Reference("ptpport 319", "hwtimestamp nic0 minpoll -4 rxfilter "+filter)
			time.Sleep(2 * time.Second)
			theirRX, theirTX := s.misses(1, 40)
			t.Logf("median errors on receive and transmit: xdpntp %s and %s, chronyd %s and %s", medianSize(rx), medianSize(tx), medianSize(theirRX), medianSize(theirTX))
		})
	}
}

func TestSimulatedLeakedRepliesHaveTheCardsStamp(t *testing.T) {
	s := newSimulated(t, "")
	s.Serve("--rate-limit", "0.01", "--rate-burst", "1", "--rate-leak", "1")
	rx, _ := s.measure(1, 20)
	checkMostlyHardware(t, rx)
}

func TestSimulatedRelayOutlastsItsWorkers(t *testing.T) {
	s := newSimulated(t, "no_rx_in_xdp=1")
	s.Serve("--persist", "--socket=false").Kill()
	expect.Serves(t, s.Client, s.Addresses()...)
	detach(s.Wire)
	expect.NothingLeft(t, s.Server, s.Name)
}

func TestSimulatedSettingsThatAreClearedComeBack(t *testing.T) {
	s := newSimulated(t, "no_rx_in_xdp=1 stamp_slots=1 poses_as=igb")
	s.Serve()
	written := s.count("settings_written")
	s.Server.MustRun(s.Server.Tool("sbin/hwstamp_ctl"), "-i", s.Name, "-t", "0", "-r", "0")
	waitForStatus(s.Wire, func(status.Interface) bool { return s.count("settings_written") == written+2 })
	rx, tx := s.measure(1, 20)
	checkMostlyHardware(t, rx, tx)
}

func TestSimulatedCorrectionField(t *testing.T) {
	s := newSimulated(t, "no_rx_in_xdp=1 ptp_only=1")
	s.Serve("--ptp-port", "319")
	conn := s.Client.Dial("udp", netip.AddrPortFrom(s.Server4, ptp.Port).String())
	header := (&ntp.Header{Version: 4, Mode: ntp.ModeClient}).Append(nil)
	for start, at := range map[string]int{"\x01\x0a\x00\x1c\x00\x00\x00\x00": 4, "\xf3\x24\x00\x1c\x07\xac\x2c\xeb": 8} {
		wrapper := ptp.Wrapper{Domain: ptp.Domain, Correction: 7 * time.Microsecond}
		request := wrapper.Append(nil, slices.Concat(header, []byte(start), make([]byte, 20)))
		// At 10 Mb/s a byte takes 0.8 µs. The frame has 42 bytes of headers, and 4 to check it.
		want := wrapper.Correction + time.Duration(42+len(request)+4)*800
		s.Client.Eventually(func() error {
			reply, err := lab.Exchange(conn, request)
			if err != nil {
				return err
			}
			field := reply[wrapper.Len()+ntp.HeaderLen:]
			if got := ntp.Timestamp(binary.BigEndian.Uint64(field[at:])).Sub(0); (got - want).Abs() > time.Nanosecond {
				return fmt.Errorf("the correction is %s, not %s", got, want)
			}
			return nil
		})
	}
}
