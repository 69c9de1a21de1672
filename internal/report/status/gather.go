package status

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"path/filepath"
	"time"

	"xdpntp/internal/host/sysclock"
	"xdpntp/loader"
)

// Path is where a daemon serves its report.
const Path = "/status"

// Gather reads the pins, which need no daemon, and asks the daemon at an address for what only it
// knows. With no daemon it reads them again: for the rate, and while a program may have stopped running.
func Gather(ctx context.Context, pinDir, daemonAddress string) (*Report, error) {
	const apart = 100 * time.Millisecond
	start := time.Now()
	first, err := gather(ctx, pinDir, daemonAddress)
	if err != nil || first.Daemon != nil || first.Packets() == 0 && !first.undecided() && !first.doubt() {
		return first, err
	}
	for doubt := first.doubt(); ; {
		time.Sleep(apart)
		elapsed := time.Since(start)
		report, err := gather(ctx, pinDir, "")
		if err != nil {
			return nil, err
		}
		report.Rate = float64(max(report.Packets(), first.Packets())-first.Packets()) / elapsed.Seconds()
		doubt = doubt && elapsed < doubtPatience && report.silentSince(first)
		if !doubt && !report.undecided() || elapsed > unseenPatience || ctx.Err() != nil {
			return report, nil
		}
	}
}

func gather(ctx context.Context, pinDir, daemonAddress string) (*Report, error) {
	report := askDaemon[Report](ctx, daemonAddress, Path)
	if report != nil && filepath.Clean(report.PinDir) != filepath.Clean(pinDir) {
		report = nil // another server's
	}
	if report != nil && report.Daemon == nil { // an earlier release, which does not tell
		for i := range report.Interfaces {
			report.Interfaces[i].LinkUp = true
		}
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
func askDaemon[T Report | Access](ctx context.Context, address, path string) *T {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+path, nil)
	if err != nil || address == "" || address == "off" {
		return nil
	}
	direct := http.Client{Transport: &http.Transport{DisableKeepAlives: true}} // never by proxy
	response, err := direct.Do(request)
	if err != nil {
		return nil
	}
	defer response.Body.Close()
	var answer T
	err = json.NewDecoder(io.LimitReader(response.Body, 1<<22)).Decode(&answer)
	if err != nil {
		return nil
	}
	return &answer
}

// AskAccess asks the rules in force: the daemon's, or else those of the first attached program.
func AskAccess(ctx context.Context, pinDir, daemonAddress string, client netip.Addr) (*Access, error) {
	access := askDaemon[Access](ctx, daemonAddress, AccessPath+"?address="+client.String())
	if access != nil && filepath.Clean(access.PinDir) == filepath.Clean(pinDir) {
		return access, nil
	}
	attachments, err := loader.List(pinDir)
	if err != nil {
		return nil, err
	}
	for _, a := range attachments {
		defer a.Close()
	}
	for _, a := range attachments {
		served, ok := a.Maps.Allows(client)
		if ok {
			return &Access{Address: client, Served: served, PinDir: pinDir, Why: "by the attached program's rules; only a daemon, or --config, can name the rule"}, nil
		}
	}
	return nil, fmt.Errorf("no daemon answers, and no program in %s has rules to ask; give --config to ask a file's", pinDir)
}
