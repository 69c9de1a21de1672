package ntpd

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/netip"
	"time"

	"xdpntp/internal/protocol/ntp"
)

// ObservationPath is where ntpd-rs's packaged configuration has its socket.
const ObservationPath = "/run/ntpd-rs/observe"

// Observe reads ntpd-rs's state. That does not say which source is selected.
func Observe(ctx context.Context, path string, timeout time.Duration) ([]Source, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	err = conn.SetDeadline(time.Now().Add(timeout))
	if err != nil {
		return nil, err
	}
	return parseObservation(io.LimitReader(conn, 1<<20))
}

func parseObservation(r io.Reader) (sources []Source, err error) {
	const lengthLen, reachLen = 8, 8
	_, err = io.CopyN(io.Discard, r, lengthLen)
	if err != nil {
		return nil, err
	}
	var state struct {
		Sources []struct {
			Address    string `json:"address"`
			Unanswered int    `json:"unanswered_polls"`
			Poll       int    `json:"poll_interval"`
		} `json:"sources"`
	}
	err = json.NewDecoder(r).Decode(&state)
	for _, s := range state.Sources {
		address, _ := netip.ParseAddrPort(s.Address) // a reference clock has a path
		if s.Unanswered < reachLen {
			sources = append(sources, Source{Address: address, Poll: ntp.PollInterval(s.Poll)})
		}
	}
	return sources, err
}
