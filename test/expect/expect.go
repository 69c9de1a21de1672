// Package expect holds the checks that the end-to-end suites share.
package expect

import (
	"fmt"
	"io/fs"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"xdpntp/internal/protocol/client"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/test/lab"
)

// Offset checks a measurement against the true offset. However slow the
// machine, the error cannot be more than half the delay.
func Offset(t *testing.T, m client.Measurement, want, slack time.Duration) {
	t.Helper()
	if !m.Reply.Synchronised() || m.Delay() < -slack || (m.Offset()-want).Abs() > m.Delay()/2+slack {
		t.Errorf("offset %s with delay %s, want %s: %+v", m.Offset(), m.Delay(), want, m.Reply)
	}
}

// Serves checks that basic and interleaved clients get the system clock's time.
func Serves(t *testing.T, from *lab.Host, addresses ...netip.Addr) {
	t.Helper()
	ServesWithin(t, from, time.Microsecond, addresses...)
}

// ServesWithin is Serves for timestamps that may be out by some slack.
func ServesWithin(t *testing.T, from *lab.Host, slack time.Duration, addresses ...netip.Addr) {
	t.Helper()
	for _, address := range addresses {
		Offset(t, from.NTP(address, false).Ask(), 0, slack)
		Offset(t, Interleaved(from, from.NTP(address, true)), 0, slack)
	}
}

// Interleaved asks until a reply is interleaved.
func Interleaved(h *lab.Host, c lab.Client) (m client.Measurement) {
	h.Eventually(func() error {
		m = c.Ask()
		if !m.Interleaved {
			return fmt.Errorf("the reply is basic: %+v", m.Reply)
		}
		return nil
	})
	return m
}

// Reply waits for a reply that passes a check.
func Reply(h *lab.Host, c lab.Client, check func(client.Measurement) bool) (m client.Measurement) {
	h.Eventually(func() (err error) {
		m, err = c.Try()
		if err == nil && !check(m) {
			err = fmt.Errorf("offset %s in %+v", m.Offset(), m.Reply)
		}
		return err
	})
	return m
}

// Synchronised is a check for Reply.
func Synchronised(m client.Measurement) bool { return m.Reply.Synchronised() }

// Unsynchronised is a check for Reply.
func Unsynchronised(m client.Measurement) bool {
	return m.Reply.Leap == ntp.LeapUnsynchronised && m.Reply.Stratum == 0
}

// SilenceExplained asks until there is no reply, and checks that the server's status says why.
func SilenceExplained(server *lab.Host, c lab.Client, why string) {
	Silence(server, c)
	server.Eventually(func() error {
		said := strings.Join(strings.Fields(server.MustRun(server.Xdpntp("status")...)), " ")
		if !strings.Contains(said, why) {
			return fmt.Errorf("status does not say %q: %s", why, said)
		}
		return nil
	})
}

// Silence is SilenceExplained for requests that are lost before xdpntp sees them.
func Silence(h *lab.Host, c lab.Client) {
	h.Eventually(func() error {
		if m, err := c.Try(); err == nil {
			return fmt.Errorf("still answered: %+v", m.Reply)
		}
		return nil
	})
}

// NoTime asks until a reply is unsynchronised, and checks that the server's status says why.
func NoTime(server *lab.Host, c lab.Client) client.Measurement {
	m := Reply(server, c, Unsynchronised)
	server.Eventually(func() error {
		if report := server.Status(); report.Healthy || !strings.Contains(report.Problem, "the clock is") {
			return fmt.Errorf("status gives the problem as %q", report.Problem)
		}
		return nil
	})
	return m
}

// Lacks checks that an output does not hold a text.
func Lacks(t *testing.T, output, unwanted string) {
	t.Helper()
	if strings.Contains(output, unwanted) {
		t.Errorf("%q is in:\n%s", unwanted, output)
	}
}

// Contains checks that an output holds some texts.
func Contains(t *testing.T, output string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(output, want) {
			t.Errorf("%q is not in:\n%s", want, output)
		}
	}
}

// Refusal checks that a command fails with one line that holds some texts.
func Refusal(t *testing.T, h *lab.Host, argv []string, wanted ...string) {
	t.Helper()
	output, code := h.Run(argv...)
	if code == 0 || strings.Count(output, "\n") != 1 {
		t.Errorf("%q: exit code %d with:\n%s", argv[1:], code, output)
	}
	Contains(t, output, wanted...)
}

// XDPProgramID returns the ID of an interface's XDP program, or 0.
func XDPProgramID(h *lab.Host, name string) uint32 {
	if xdp := h.Link(name).Attrs().Xdp; xdp != nil {
		return xdp.ProgId
	}
	return 0
}

// TCProgramIDs returns those of an interface's programs at the tc ingress hook, in the order that they run in.
func TCProgramIDs(h *lab.Host, name string) (ids []uint32) {
	iface := h.Link(name)
	h.Do(func() error {
		found, err := link.QueryPrograms(link.QueryOptions{Target: iface.Attrs().Index, Attach: ebpf.AttachTCXIngress})
		if err == nil { // else the kernel has no tcx
			for _, program := range found.Programs {
				ids = append(ids, uint32(program.ID))
			}
		}
		filters, err := netlink.FilterList(iface, netlink.HANDLE_MIN_INGRESS)
		for _, filter := range filters {
			if program, ok := filter.(*netlink.BpfFilter); ok {
				ids = append(ids, uint32(program.Id))
			}
		}
		return err
	})
	return ids
}

// ProgramID returns the ID of an interface's last program at either hook, or 0.
func ProgramID(h *lab.Host, name string) uint32 {
	ids := append([]uint32{XDPProgramID(h, name)}, TCProgramIDs(h, name)...)
	return ids[len(ids)-1]
}

// NothingLeft checks that the host has no pins, and no program on the interfaces.
func NothingLeft(t *testing.T, h *lab.Host, names ...string) {
	t.Helper()
	for _, name := range names {
		if id := ProgramID(h, name); id != 0 {
			t.Errorf("%s still has program %d", name, id)
		}
	}
	parent := filepath.Dir(h.PinDir)
	h.Must(filepath.WalkDir(parent, func(path string, _ fs.DirEntry, err error) error {
		if path != parent {
			t.Errorf("%s is left", path)
		}
		return err
	}))
}
