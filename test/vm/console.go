package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
)

const (
	// verdict is the guest's last line, if all went well.
	verdict = "xdpntp-vm: exit 0"
	// excerpt is how many lines stand for a failure. A test states its
	// complaint first, and the output of its processes after that.
	excerpt = 4
)

var (
	testSpeaks = regexp.MustCompile(`^=== [A-Z]+ +(\S+)`)
	testFailed = regexp.MustCompile(`^ *--- FAIL: (\S+)`)
)

// follow copies a guest's console to out. Its error repeats what failed, since
// that may be thousands of lines back, between another guest's.
func follow(console io.Reader, out io.Writer, version string) error {
	var (
		passed   bool
		test     string
		said     = make(map[string][]string)
		failures []string
	)
	lines := bufio.NewScanner(console)
	lines.Buffer(nil, 16<<20)
	for lines.Scan() {
		line := strings.TrimRight(lines.Text(), "\r")
		if match := testSpeaks.FindStringSubmatch(line); match != nil {
			test = match[1]
			continue
		}
		if strings.Contains(line, "is not connected to host network") {
			continue
		}
		fmt.Fprintf(out, "[%s] %s\n", version, line)
		passed = passed || line == verdict
		if match := testFailed.FindStringSubmatch(line); match != nil {
			failures = append(append(failures, line), said[match[1]]...)
		} else if strings.Contains(line, "] WARNING: ") || strings.HasPrefix(line, "panic: ") {
			failures = append(failures, line)
		} else if strings.HasPrefix(line, "    ") && !strings.Contains(line, "--- PASS") && len(said[test]) < excerpt {
			said[test] = append(said[test], line)
		}
	}
	if passed {
		return nil
	}
	return errors.Join(errors.New(strings.Join(append([]string{"the guest suite did not pass"}, failures...), "\n")), lines.Err())
}
