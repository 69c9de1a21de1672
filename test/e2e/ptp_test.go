package e2e_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/protocol/client"
	"xdpntp/internal/protocol/keys"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/protocol/ptp"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

func overPTP(w *lab.Wire, server netip.Addr, options client.Options, experimental bool) lab.Client {
	options.PTP = &ptp.Wrapper{Experimental: experimental, Domain: ptp.Domain}
	return w.Client.NTPWith(netip.AddrPortFrom(server, ptp.Port), options)
}

func TestEveryKindOverPTP(t *testing.T) {
	w := newWire(t)
	h := w.Server
	cert, key := w.Certificate()
	keyFile := h.File("keys", "1 SHA1 secret")
	file, err := keys.Read(keyFile)
	h.Must(err)
	w.Serve("--ptp-port", "319", "--keys", keyFile, "--nts-cert", cert, "--nts-key", key, "--state-dir", h.Dir())
	for i, address := range w.Addresses() {
		for _, options := range []client.Options{{Version: 3}, {Version: 4}, {Version: 5}, {Version: 4, Key: file.Key(1)}, {Version: 4, NTS: w.Session(cert, 4)}} {
			expect.Offset(t, overPTP(w, address, options, i == 0).Ask(), 0, time.Microsecond)
			options.Interleaved = true
			expect.Offset(t, expect.Interleaved(h, overPTP(w, address, options, i == 1)), 0, time.Microsecond)
		}
	}
	if events := h.Status().Interfaces[0].AFXDP.Events; events["tx_stamp_software"] < 20 {
		t.Errorf("events: %v", events)
	}
	expect.Contains(t, w.Client.MustRun(lab.Binary(), "query", "--ptp", "--nts", "--nts-ca", cert, w.Server4.String()), ":319", "stratum 10")
}

func TestTheRulesHoldOverPTP(t *testing.T) {
	w := newWire(t)
	w.Serve("--ptp-port", "319", "--deny", w.Client6.String(), "--rate-limit", "0.01", "--rate-burst", "2", "--rate-leak", "0", "--rate-kod", "1")
	_, denied := overPTP(w, w.Server6, client.Options{Version: 4}, false).Try()
	c := overPTP(w, w.Server4, client.Options{Version: 4}, false)
	first, second, third := w.Client.NTP(w.Server4, false).Ask(), c.Ask(), c.Ask()
	if denied == nil || !first.Reply.Synchronised() || !second.Reply.Synchronised() || third.Reply.Kiss() != ntp.KissRate {
		t.Errorf("a denied client has %v; within one burst, %+v and %+v; after it, %+v", denied, first.Reply, second.Reply, third.Reply)
	}
}

func TestOtherPTPMessagesReachThePort(t *testing.T) {
	w := newWire(t)
	w.Serve("--ptp-port", "319", "--deny", "all")
	var listener *net.UDPConn
	w.Server.Do(func() (err error) {
		listener, err = net.ListenUDP("udp4", &net.UDPAddr{Port: ptp.Port})
		return err
	})
	defer listener.Close()
	ours := (&ptp.Wrapper{Domain: ptp.Domain}).Append(nil, plainRequest)
	plainDelayRequest := slices.Clone(ours[:44])
	plainDelayRequest[3] = 44
	otherDomain := (&ptp.Wrapper{}).Append(nil, plainRequest)
	tooLong := append(slices.Clone(ours), 0, 0)
	conn := w.Client.Dial("udp", netip.AddrPortFrom(w.Server4, ptp.Port).String())
	for _, message := range [][]byte{plainDelayRequest, otherDomain, tooLong} {
		for _, sent := range [][]byte{ours, message} {
			_, err := conn.Write(sent)
			w.Client.Must(err)
		}
		got := make([]byte, 200)
		w.Server.Must(listener.SetReadDeadline(time.Now().Add(10 * time.Second)))
		n, err := listener.Read(got)
		if err != nil || !bytes.Equal(got[:n], message) {
			t.Errorf("for %x, the port got %x: %v", message, got[:n], err)
		}
	}
	if c := w.Server.Status().Interfaces[0].XDP; c.Passed["bad_wrapper"] != 1 || c.Dropped["denied"] != 3 {
		t.Errorf("counted: %+v", c)
	}
}

// The bytes are as chrony 4.9 lays them out.
func TestTheCorrectionIsZeroWithoutAHardwareTimestamp(t *testing.T) {
	w := newWire(t)
	w.Serve("--ptp-port", "319")
	field := append([]byte{0x01, 0x0a, 0, 28}, make([]byte, 24)...)
	request := (&ptp.Wrapper{Domain: ptp.Domain, Correction: time.Microsecond}).Append(nil, slices.Concat(plainRequest, field))
	conn := w.Client.Dial("udp", netip.AddrPortFrom(w.Server4, ptp.Port).String())
	reply, err := lab.Exchange(conn, request)
	w.Client.Must(err)
	if len(reply) != len(request) || binary.BigEndian.Uint64(reply[8:]) != 0 || !bytes.Equal(reply[56+48:], field) {
		t.Errorf("the reply is %x", reply)
	}
}

func TestTheRulesHoldForPTPThatGoesRoundXDP(t *testing.T) {
	w := newWire(t)
	w.Server.Reference("port 1123", "ptpport 319")
	file := w.Server.File("x.toml", "")
	daemon := w.Serve("--config", file)
	conn := w.Client.Dial("udp", netip.AddrPortFrom(w.Server4, ptp.Port).String())
	raw, err := conn.(*net.UDPConn).SyscallConn()
	w.Client.Must(err)
	w.Client.Must(raw.Control(func(fd uintptr) {
		err = unix.SetsockoptString(int(fd), unix.SOL_IP, unix.IP_OPTIONS, "\x01\x01\x01\x00")
	}))
	w.Client.Must(err)
	request := (&ptp.Wrapper{Experimental: true, Domain: ptp.Domain}).Append(nil, plainRequest)
	_, err = lab.Exchange(conn, request)
	w.Client.Must(err)

	w.Server.Must(os.WriteFile(file, []byte("ptp-port = 319\ndeny = \"all\""), 0))
	daemon.Signal(syscall.SIGHUP)
	daemon.WaitFor("msg=reloaded")
	_, err = conn.Write(request)
	w.Client.Must(err)
	w.Server.Eventually(func() error {
		if filter := w.Server.Status().Filter; filter == nil || filter.Dropped["denied"] != 1 {
			return fmt.Errorf("the filter has %+v", filter)
		}
		return nil
	})
}
