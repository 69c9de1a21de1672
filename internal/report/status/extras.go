package status

import (
	"fmt"
	"time"
)

// Peer is an active symmetric association.
type Peer struct {
	Address string `json:"address"`
	// Measurement is the last, or nil if there is none or the peer is unsynchronised.
	Measurement *Measurement      `json:"measurement"`
	Sent        uint64            `json:"sent"`
	Received    map[string]uint64 `json:"received"`
}

// Measurement is how a peer's time compares with the time that we serve.
type Measurement struct {
	Mode    string  `json:"mode"`
	Stratum uint8   `json:"stratum"`
	Offset  float64 `json:"offset_seconds"`
	Delay   float64 `json:"delay_seconds"`
	Age     float64 `json:"age_seconds"`
}

func (m *Measurement) text() string {
	if m == nil {
		return "none"
	}
	return fmt.Sprintf("offset %+.9f s, delay %.9f s, stratum %d, %s; %s ago", m.Offset, m.Delay, m.Stratum, m.Mode, duration(m.Age))
}

// NTS is the state of key establishment.
type NTS struct {
	Port uint16 `json:"port"`
	// CertificateExpires is when the first of them does.
	CertificateExpires time.Time     `json:"certificate_expires"`
	Certificates       []Certificate `json:"certificates"`
	// Connections counts them by how they ended.
	Connections map[string]uint64 `json:"connections"`
}

// Certificate is one that NTS is served with.
type Certificate struct {
	Names   []string  `json:"names"`
	Expires time.Time `json:"expires"`
	// Overdue is when it should have been renewed by.
	Overdue time.Time `json:"overdue"`
}
