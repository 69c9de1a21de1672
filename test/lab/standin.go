package lab

import (
	"net"
	"time"

	"xdpntp/internal/protocol/ntp"
)

// StandIn runs a bare stratum 1 server whose time is whatever clock says.
func (h *Host) StandIn(address string, clock func() (time.Time, ntp.Leap)) {
	var conn net.PacketConn
	h.Do(func() (err error) {
		conn, err = net.ListenPacket("udp", address)
		return err
	})
	h.Cleanup(func() { conn.Close() })
	go func() {
		for packet := make([]byte, ntp.HeaderLen); ; {
			_, from, err := conn.ReadFrom(packet)
			if err != nil {
				return
			}
			var request ntp.Header
			request.Decode(packet)
			wall, leap := clock()
			now := ntp.FromTime(wall)
			reply := ntp.Header{
				Leap: leap, Version: 4, Mode: ntp.ModeServer, Stratum: 1, Precision: -20,
				Reference: now - ntp.Second, Origin: request.Transmit, Receive: now, Transmit: now + 1,
			}
			_, _ = conn.WriteTo(reply.Append(nil), from) // the client will ask again
		}
	}()
}
