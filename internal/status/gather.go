package status

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"path/filepath"
	"time"

	"xdpntp/internal/sysclock"
	"xdpntp/loader"
)

// Path is where a daemon serves its report.
const Path = "/status"

// Gather reads the pins, which need no daemon, and asks the daemon at an
// address for what only it knows.
func Gather(ctx context.Context, pinDir, daemonAddress string) (*Report, error) {
	report := askDaemon(ctx, daemonAddress)
	if report != nil && filepath.Clean(report.PinDir) != filepath.Clean(pinDir) {
		report = nil // another server's
	}
	attachments, err := loader.List(pinDir)
	if report == nil {
		if err != nil {
			return nil, err
		}
		report = &Report{PinDir: pinDir}
	}
	// The daemon's own list serves where it could not pin, or we cannot read pins.
	if len(attachments) > 0 {
		report.Interfaces, report.Clients = nil, attachments[0].Maps.Clients(sysclock.Now().TAI)
	}
	for _, a := range attachments {
		defer a.Close()
	}
	for _, a := range attachments {
		i, err := DescribeInterface(a, a.Busy)
		if err != nil {
			return nil, err
		}
		report.Interfaces = append(report.Interfaces, i)
	}
	report.Conclude()
	return report, nil
}

// askDaemon returns nil if no daemon answers: there need not be one.
func askDaemon(ctx context.Context, address string) *Report {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+Path, nil)
	if err != nil || address == "" || address == "off" {
		return nil
	}
	direct := http.Client{Transport: &http.Transport{DisableKeepAlives: true}} // never by proxy
	response, err := direct.Do(request)
	if err != nil {
		return nil
	}
	defer response.Body.Close()
	var report Report
	if json.NewDecoder(io.LimitReader(response.Body, 1<<22)).Decode(&report) != nil {
		return nil
	}
	return &report
}
