package lab

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
)

// Chronyd is a chronyd that leaves the system clock alone.
type Chronyd struct {
	*Process
	// Socket is its command socket.
	Socket string
	host   *Host
	suite  string
}

// Chronyd starts one with only the given directives, and no default servers.
func (h *Host) Chronyd(directives ...string) *Chronyd {
	return h.ChronydAs([]string{"-x"}, directives...)
}

// ChronydAs is Chronyd with options in place of -x. A bindcmdaddress directive
// with a path comes first, if there is one.
func (h *Host) ChronydAs(options []string, directives ...string) *Chronyd {
	return h.startChronyd("", options, directives)
}

// ChronydOf is Chronyd from a Debian suite, or from this machine's if that is "".
func (h *Host) ChronydOf(suite string, directives ...string) *Chronyd {
	return h.startChronyd(suite, []string{"-x"}, directives)
}

func (h *Host) startChronyd(suite string, options, directives []string) *Chronyd {
	dir := h.Dir()
	c := &Chronyd{Socket: filepath.Join(dir, "chronyd.sock"), host: h, suite: suite}
	if path, ok := strings.CutPrefix(directives[0], "bindcmdaddress /"); ok {
		c.Socket = "/" + path
	}
	directives = append(slices.Clone(directives), "bindcmdaddress "+c.Socket, "pidfile "+filepath.Join(dir, "pid"), "")
	config := h.File("chrony.conf", strings.Join(directives, "\n"))
	c.Process = h.Start(slices.Concat(h.SuiteProgram(suite, "sbin/chronyd", "-d", "-u", "root", "-f", config), options)...)
	h.Eventually(func() error {
		if output, code := h.Run(c.chronyc("tracking")...); code != 0 {
			return fmt.Errorf("chronyd does not answer: %s%s", output, c.Output())
		}
		return nil
	})
	return c
}

// Reference starts a chronyd that serves the system clock to all, at stratum 1.
func (h *Host) Reference(directives ...string) *Chronyd {
	return h.Chronyd(append([]string{"local stratum 1", "allow"}, directives...)...)
}

func (c *Chronyd) chronyc(args ...string) []string {
	if strings.HasPrefix(c.suite, "sid") { // or it looks for the package's user
		args = append([]string{"-u", "root"}, args...)
	}
	return append(c.SuiteProgram(c.suite, "bin/chronyc", "-n", "-h", c.Socket), args...)
}

// Chronyc runs a command and returns its output.
func (c *Chronyd) Chronyc(args ...string) string { return c.host.MustRun(c.chronyc(args...)...) }

// Report runs a command that prints "name : value" lines.
func (c *Chronyd) Report(args ...string) map[string]string {
	fields := make(map[string]string)
	for line := range strings.Lines(c.Chronyc(args...)) {
		if name, value, ok := strings.Cut(line, ":"); ok {
			fields[strings.TrimSpace(name)] = strings.TrimSpace(value)
		}
	}
	return fields
}

// WaitReport waits until a command's report has all the wanted values.
func (c *Chronyd) WaitReport(want map[string]string, args ...string) {
	c.Eventually(func() error {
		got := c.Report(args...)
		for name, value := range want {
			if got[name] != value {
				return fmt.Errorf("chronyc %v: %s is %q, want %q: %v", args, name, got[name], value, got)
			}
		}
		return nil
	})
}

// WaitSynchronised waits until chronyd has selected a source.
func (c *Chronyd) WaitSynchronised() {
	c.WaitReport(map[string]string{"Leap status": "Normal"}, "tracking")
}

// Quick are options for a server directive that polls 16 times a second.
const Quick = " minpoll -4 maxpoll -4 iburst"
