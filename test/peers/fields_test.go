package peers_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"xdpntp/test/lab"
)

// ptp4l runs a clock that steers nothing, and exchanges its messages by unicast with the other end of the wire.
func (s *secured) ptp4l(h *lab.Host, settings string) *lab.Process {
	config := fmt.Sprintf("[global]\nfree_running 1\ntime_stamping software\nuds_address %s/ptp4l\nlogAnnounceInterval -2\nlogSyncInterval -3\n"+
		"logMinDelayReqInterval -3\nsummary_interval -3\nfreq_est_interval 0\nhybrid_e2e 1\n%s\n", h.Dir(), settings)
	return h.Start(h.Tool("sbin/ptp4l"), "-m", "-q", "-f", h.File("ptp4l.conf", config), "-i", s.Name)
}

func TestChronyOverPTPBesidePTP4L(t *testing.T) {
	for _, suite := range append([]string{""}, chronySuites...) {
		t.Run(suite, func(t *testing.T) {
			s := newSecured(t)
			s.serve("--ptp-port", "319")
			s.ptp4l(s.Server, "priority1 1").WaitFor("assuming the grand master role")
			follower := s.ptp4l(s.Client, "slaveOnly 1")
			options := "server " + s.Server4.String() + " port 319 nts xleave extfield F323" + lab.Quick
			if suite == "trixie" {
				options += " extfield F324"
			} else if suite != "" {
				options += " extfield 010A"
			}
			c := s.Neighbour().ChronydOf(suite, options, "ptpport 319", "port 0", "ntstrustedcerts "+s.cert, "nosystemcert")
			c.WaitSynchronised()
			c.WaitReport(map[string]string{"Authenticated": "Yes", "Interleaved": "Yes", "Remote port": "319", "NTP tests": "111 111 1111"}, "ntpdata")
			// It reports only once its unicast Delay_Req has been answered.
			follower.WaitForCount("path delay", strings.Count(follower.Output(), "path delay")+2)
		})
	}
}

// The server keeps correcting its phase, as it does under a noisy source. Without the field,
// a client takes that for changes of frequency. All share one clock, so the true frequency is 0.
func TestChronyUsesTheMonotonicField(t *testing.T) {
	s := newSecured(t)
	server := s.Server.Reference("port 1123")
	s.serve("--source", "chrony:"+server.Socket)
	clients := make(map[string]*lab.Chronyd)
	for name, options := range map[string]string{
		"chronyd": "port 1123 extfield F323", "xdpntp": "extfield F323", "xdpntp with NTS": "nts extfield F323", "without the field": "",
	} {
		directive := fmt.Sprintf("server %s %s minpoll -3 maxpoll -3 minsamples 16 maxsamples 16", s.Server4, options)
		clients[name] = s.Client.Chronyd(directive, "port 0", "ntstrustedcerts "+s.cert, "nosystemcert")
	}
	noise := rand.New(rand.NewPCG(1, 2))
	errors := make(map[string][]float64)
	for round := range 30 {
		server.Chronyc("doffset", fmt.Sprintf("%.6f", noise.NormFloat64()*300e-6))
		time.Sleep(300 * time.Millisecond)
		for name, c := range clients {
			ppm, err := strconv.ParseFloat(strings.Split(c.Chronyc("-c", "tracking"), ",")[7], 64)
			s.Client.Must(err)
			if round >= 10 {
				errors[name] = append(errors[name], math.Abs(ppm))
			}
		}
	}
	median := func(name string) float64 { return slices.Sorted(slices.Values(errors[name]))[len(errors[name])/2] }
	for name := range clients {
		t.Logf("%s: %.2f ppm", name, median(name))
	}
	ours := max(median("xdpntp"), median("xdpntp with NTS"))
	if ours == 0 || ours > 2*median("chronyd")+3 || ours > median("without the field")/5 {
		t.Error("the field does less for our clients than for chronyd's")
	}
}
