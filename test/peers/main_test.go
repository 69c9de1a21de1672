// Package peers_test runs other NTP programs against xdpntp: Debian trixie's, and with the tag peers, sid's.
package peers_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"xdpntp/test/lab"
)

func TestMain(m *testing.M) {
	lab.Isolate()
	os.Exit(m.Run())
}

// The directories that each program is unpacked in.
var chronySuites, ntpdRSSuites = []string{"trixie"}, []string{"trixie"}

// secured is a wire with a certificate for its server.
type secured struct {
	*lab.Wire
	cert, key string
}

func newSecured(t *testing.T) *secured {
	t.Parallel()
	s := &secured{Wire: lab.New(t).Wire()}
	s.cert, s.key = s.Certificate()
	return s
}

func (s *secured) serve(args ...string) *lab.Process {
	return s.Serve(slices.Concat([]string{"--nts-cert", s.cert, "--nts-key", s.key, "--state-dir", s.Server.Dir()}, args)...)
}

// ntpdRSClient waits until ntpd-rs has taken several replies from one source. It returns the version that it ends with.
func (s *secured) ntpdRSClient(suite, source string) (version string) {
	s.Client.NTPdRS(suite, fmt.Sprintf(`source = [{%s}]
		source-defaults = {poll-interval-limits = {min = 0, max = 0}, initial-poll-interval = 0}
		synchronization = {minimum-agreeing-sources = 1}`, source)).WaitForCount("Offset:", 5)
	arrivals := s.Server.Status().Interfaces[0].XDP.Arrivals
	if arrivals[5][3] > arrivals[4][3] {
		return "5"
	}
	return "4"
}

func (s *secured) ntsSource() string {
	return fmt.Sprintf(`mode = "nts", address = "%s", certificate-authority = "%s"`, s.Server4, s.cert)
}

func TestVersions(t *testing.T) {
	h := lab.New(t).Host()
	for program, suites := range map[string][]string{"sbin/chronyd": chronySuites, "bin/ntp-daemon": ntpdRSSuites} {
		for _, suite := range suites {
			version := strings.Fields(h.MustRun(h.SuiteProgram(suite, program, "--version")...))
			i := slices.IndexFunc(version, func(word string) bool { return strings.Contains(word, ".") })
			if i < 0 {
				t.Fatalf("%s gives no version: %q", program, version)
			}
			t.Log(suite, version[0], version[i])
		}
	}
}
