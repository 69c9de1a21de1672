package lab

import (
	"path/filepath"
	"slices"
)

// SuiteProgram returns the command line for a program from another Debian suite, which needs that suite's libraries.
func (l *Lab) SuiteProgram(suite, path string, args ...string) []string {
	if suite == "" {
		return append([]string{l.Tool(path)}, args...)
	}
	libraries := l.Tool(suite + "/usr/lib/x86_64-linux-gnu")
	loader := []string{filepath.Join(libraries, "ld-linux-x86-64.so.2"), "--library-path", libraries, l.Tool(suite + "/usr/" + path)}
	return slices.Concat(loader, args)
}

// NTPdRS starts a suite's ntpd-rs with only the given configuration. It leaves the clock alone.
func (h *Host) NTPdRS(suite, config string) *Process {
	argv := h.SuiteProgram(suite, "bin/ntp-daemon", "-c", h.File("ntp.toml", config))
	return h.Start(slices.Insert(argv, 1, "--preload", h.Tool("readonly_clock.so"))...)
}
