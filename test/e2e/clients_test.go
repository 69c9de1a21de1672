package e2e_test

import (
	"encoding/json"
	"fmt"
	"math"
	"path/filepath"
	"strings"
	"testing"
	"time"

	beevik "github.com/beevik/ntp"

	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

func TestChronydGetsInterleavedReplies(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"native", "generic", "off"} {
		t.Run(mode, func(t *testing.T) {
			w := newWire(t)
			w.Serve("--xdp-mode", mode)
			chronyd := w.Client.Chronyd("port 0",
				"server "+w.Server4.String()+" xleave"+lab.Quick, "server "+w.Server6.String()+" xleave"+lab.Quick)
			for _, address := range w.Addresses() {
				chronyd.WaitReport(map[string]string{"Interleaved": "Yes", "NTP tests": "111 111 1111", "Stratum": "10"}, "ntpdata", address.String())
			}
			chronyd.WaitSynchronised()

			report := w.Server.Status()
			counters := report.Socket.Counters
			if mode != "off" {
				counters = report.Interfaces[0].AFXDP
				if report.Interfaces[0].Mode != mode {
					t.Errorf("the mode is %s", report.Interfaces[0].Mode)
				}
			}
			if got := counters.Responses.Interleaved; got.IPv4 == 0 || got.IPv6 == 0 || counters.Events["tx_stamp_software"] == 0 {
				t.Errorf("another path answered: %+v", report)
			}
		})
	}
}

// checkNear allows for clients that take their timestamps in userspace.
func checkNear(t *testing.T, who string, offset, uncertainty float64) {
	t.Helper()
	if math.Abs(offset) > uncertainty+0.001 {
		t.Errorf("%s measured an offset of %f ± %f s", who, offset, uncertainty)
	}
}

func TestOtherClientsAcceptXDPsReplies(t *testing.T) {
	w := newWire(t)
	w.Attach()
	h := w.Client
	for _, address := range w.Addresses() {
		for version := 3; version <= 4; version++ {
			h.Do(func() error {
				r, err := beevik.QueryWithOptions(address.String(), beevik.QueryOptions{Version: version})
				if err != nil {
					return err
				}
				checkNear(t, "beevik/ntp", r.ClockOffset.Seconds(), r.RTT.Seconds())
				if r.Version != version {
					t.Errorf("version %d got version %d", version, r.Version)
				}
				return r.Validate()
			})
		}

		var dig struct{ Offset, Precision, Stratum float64 }
		library, err := filepath.Glob(h.Tool("lib") + "/*/ntp")
		h.Must(err)
		h.Must(json.Unmarshal([]byte(h.MustRun("env", "PYTHONDONTWRITEBYTECODE=1", "PYTHONPATH="+h.Tool("lib/python3/dist-packages"),
			"LD_LIBRARY_PATH="+strings.Join(library, ":"), "/usr/bin/python3", h.Tool("bin/ntpdig"), "--json", address.String())), &dig))
		checkNear(t, "ntpdig", dig.Offset, dig.Precision)
		if dig.Stratum != 10 {
			t.Errorf("ntpdig: %+v", dig)
		}

		// -n is SNTP, and -p only prints.
		expect.Contains(t, h.MustRun(h.Tool("sbin/rdate"), "-n", "-p", "-v", address.String()), "adjust local clock by ", "0.0")
	}
}

type queryLine struct {
	Mode              string
	Version           int
	Synchronised      bool
	Offset            float64 `json:"offset_seconds"`
	Delay             float64 `json:"delay_seconds"`
	Time              time.Time
	Server, Timescale string
	Authenticated     bool
}

func query(h *lab.Host, args ...string) (lines []queryLine) {
	output := h.MustRun(append([]string{lab.Binary(), "query", "--json", "--interval", "10ms", "--timeout", "10s"}, args...)...)
	for text := range strings.Lines(output) {
		var line queryLine
		if err := json.Unmarshal([]byte(text), &line); err != nil {
			h.Must(fmt.Errorf("%w in %s", err, output))
		}
		lines = append(lines, line)
	}
	return lines
}

func TestQuery(t *testing.T) {
	w := newWire(t)
	expect.Refusal(t, w.Client, []string{lab.Binary(), "query", w.Server4.String()}, "198.18.0.1:123", "refused")
	daemon := w.Serve("--port", "1123")
	var modes []string
	for _, line := range query(w.Client, "["+w.Server6.String()+"]:1123", "--interleaved", "--version", "3") {
		modes = append(modes, line.Mode)
		if line.Version != 3 || !line.Synchronised || time.Since(line.Time).Abs() > time.Minute {
			t.Errorf("%+v", line)
		}
		checkNear(t, "query", line.Offset, line.Delay)
	}
	if got := strings.Join(modes, " "); got != "basic basic interleaved interleaved" {
		t.Errorf("the replies were %s", got)
	}
	expect.Contains(t, w.Client.MustRun(lab.Binary(), "query", "--port", "1123", w.Server4.String()), "offset", "delay", "stratum 10")

	daemon.Stop()
	w.Serve("--source", "chrony")
	if output, code := w.Client.Run(lab.Binary(), "query", w.Server4.String()); code != 3 {
		t.Errorf("an unsynchronised server gives exit code %d: %s", code, output)
	}
}
