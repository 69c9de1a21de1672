package main

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"xdpntp/internal/protocol/client"
	"xdpntp/internal/protocol/ntp"
)

// queryResult is a line of `query --json`.
type queryResult struct {
	Server         string    `json:"server"`
	Version        uint8     `json:"version"`
	Mode           string    `json:"mode"`
	Broadcast      bool      `json:"broadcast"`
	Synchronised   bool      `json:"synchronised"`
	Authenticated  bool      `json:"authenticated"`
	Kiss           string    `json:"kiss_code,omitempty"`
	Time           time.Time `json:"time"`
	Timescale      string    `json:"timescale"`
	Offset         float64   `json:"offset_seconds"`
	Delay          float64   `json:"delay_seconds"`
	Stratum        uint8     `json:"stratum"`
	ReferenceID    string    `json:"reference_id"`
	Leap           string    `json:"leap"`
	Poll           int8      `json:"poll"`
	Precision      int8      `json:"precision"`
	RootDelay      float64   `json:"root_delay_seconds"`
	RootDispersion float64   `json:"root_dispersion_seconds"`
}

func (q *query) print(cmd *cobra.Command, m *client.Measurement) error {
	h := &m.Reply
	rootDelay, rootDispersion := h.Root()
	r := queryResult{
		Server: m.From.String(), Version: h.Version, Mode: "basic", Broadcast: q.listen,
		Synchronised: h.Synchronised(), Authenticated: q.options.Key != nil || q.nts, Kiss: h.Kiss().Text(0),
		Time: h.Receive.Near(time.Now()).UTC(), Timescale: ntp.UTC.String(), Offset: m.Offset().Seconds(), Delay: m.Delay().Seconds(),
		Stratum: h.Stratum, ReferenceID: h.ReferenceID.Text(h.Stratum), Leap: h.Leap.String(), Poll: h.Poll, Precision: h.Precision,
		RootDelay: rootDelay.Seconds(), RootDispersion: rootDispersion.Seconds(),
	}
	if m.Interleaved {
		r.Mode = "interleaved"
	}
	about := "reference " + r.ReferenceID
	if h.Version == 5 {
		r.ReferenceID, r.Timescale = "", h.Timescale().String()
		about = "timescale " + r.Timescale
		if h.Leap == ntp.LeapUnsynchronised {
			r.Leap = "unknown"
		}
	}
	delay := fmt.Sprintf("delay %.9f s", r.Delay)
	if q.listen {
		r.Time, delay = h.Transmit.Near(time.Now()).UTC(), "broadcast"
	}
	if q.json {
		return json.NewEncoder(cmd.OutOrStdout()).Encode(r)
	}
	line := fmt.Sprintf("%s  v%d %-11s  offset %+.9f s  %s  stratum %d  %s  leap %s", r.Server, r.Version, r.Mode, r.Offset, delay, r.Stratum, about, r.Leap)
	if r.Authenticated {
		line += "  authenticated"
	}
	say(cmd, line)
	return nil
}
