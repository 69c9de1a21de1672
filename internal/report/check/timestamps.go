package check

import (
	"fmt"

	"github.com/vishvananda/netlink"

	"xdpntp/internal/clock/cardclock"
	"xdpntp/internal/config"
	"xdpntp/internal/host/nic"
	"xdpntp/loader"
)

func timestamps(iface netlink.Link, mode loader.Mode, c *config.Config) []Finding {
	offer := c.Wishes().Stamping(iface)
	if offer.TXObstacle == "" || offer.RX != nic.StampsNone {
		err := probeClock(offer.Device)
		if err != nil {
			offer.RX, offer.RXObstacle, offer.TXObstacle = nic.StampsNone, err.Error(), err.Error()
		}
	}
	zeroCopy := c.ZeroCopy && mode == loader.Native && nic.ZeroCopyObstacle(iface) == ""
	return []Finding{receiveTimestamps(&offer, mode, zeroCopy), transmitTimestamps(&offer, zeroCopy)}
}

func probeClock(path string) error {
	device, err := cardclock.Open(path)
	if err != nil {
		return err
	}
	defer device.Close()
	return device.Settle(new(cardclock.Filter))
}

func receiveTimestamps(offer *nic.Stamping, mode loader.Mode, zeroCopy bool) Finding {
	f := Finding{Topic: "rx_timestamps", Result: OK, Detail: "hardware, from " + offer.Device}
	relayed := mode == loader.Native && offer.XDPObstacle != ""
	switch {
	case offer.RX == nic.StampsNone:
		f.Result, f.Detail, f.Fix = Limited, "software: "+offer.RXObstacle, offer.RXFix
	case mode == loader.Generic:
		f.Result, f.Detail = Limited, "software: generic mode copies each packet, and loses its timestamp"
	case relayed && zeroCopy:
		f.Result, f.Detail = Limited, "software: "+nic.RelayOrZeroCopy
	case offer.RX == nic.StampsPTP:
		f.Detail += ", for NTP over PTP; " + offer.RXObstacle
	case relayed:
		f.Detail += ", for interleaved and authenticated requests, by way of the tc hook"
	}
	return f
}

func transmitTimestamps(offer *nic.Stamping, zeroCopy bool) Finding {
	if offer.TXObstacle != "" {
		return Finding{Topic: "tx_timestamps", Result: Limited, Detail: "software: " + offer.TXObstacle, Fix: offer.TXFix}
	}
	by := "a packet socket"
	if zeroCopy && offer.ZeroCopyTX {
		by = "AF_XDP in zero-copy mode"
	}
	if offer.TXSlots > 0 {
		by += fmt.Sprintf(", paced to %d at a time", offer.TXSlots)
	}
	return Finding{Topic: "tx_timestamps", Result: OK, Detail: "hardware, from " + offer.Device + " by " + by}
}
