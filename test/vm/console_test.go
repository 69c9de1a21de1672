package main

import (
	"io"
	"strings"
	"testing"
)

func TestTheErrorRepeatsWhatFailed(t *testing.T) {
	const passing = "=== RUN   TestGood\r\n    a_test.go:1: harmless\r\n--- PASS: TestGood (1.00s)\r\n"
	if err := follow(strings.NewReader(passing+verdict+"\r\n"), io.Discard, "6.1"); err != nil {
		t.Error(err)
	}
	failing := "=== RUN   TestBad\n=== RUN   TestBad/part\n    b_test.go:2: the cause\n" + strings.Repeat("        a log\n", 50) +
		"--- FAIL: TestBad (2.00s)\n    --- FAIL: TestBad/part (2.00s)\n"
	for console, want := range map[string]string{
		failing + passing + "xdpntp-vm: exit 1\n":            "--- FAIL: TestBad/part (2.00s)\n    b_test.go:2: the cause\n",
		"[ 1.5] WARNING: CPU: 0\n" + "xdpntp-vm: exit 512\n": "WARNING: CPU: 0",
		passing: "did not pass",
	} {
		err := follow(strings.NewReader(console), io.Discard, "6.1")
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "harmless") || strings.Count(err.Error(), "\n") > 2+excerpt {
			t.Errorf("want %q, briefly, in: %v", want, err)
		}
	}
}
