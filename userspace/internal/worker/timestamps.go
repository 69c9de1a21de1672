package worker

import (
	"cmp"

	"github.com/vishvananda/netlink"

	"xdpntp/internal/host/nic"
	"xdpntp/userspace/internal/nicclock"
	"xdpntp/userspace/internal/stamp"
)

// chooseTimestamps says why there are no hardware ones at all, if they are wanted.
func (setup *interfaceSetup) chooseTimestamps(iface netlink.Link, offer nic.Stamping) (err error) {
	if offer.NoSoftwareTX {
		setup.software = stamp.Queued
	}
	if setup.SoftwareOnly {
		return nil
	}
	if obstacle := setup.path.HardwareObstacle(); obstacle != nil {
		offer.TXObstacle = obstacle.Error()
	}
	needsRelay := !setup.AtTC && (!setup.HardwareRX || offer.XDPObstacle != "")
	if needsRelay && setup.ZeroCopy && nic.ZeroCopyObstacle(iface) == "" {
		offer.RX, offer.RXObstacle = nic.StampsNone, nic.RelayOrZeroCopy
	}
	if needsRelay && setup.Relay == nil {
		offer.RX, offer.RXObstacle = nic.StampsNone, "they are only to be had at the tc hook, and not after generic XDP"
	}
	card, err := nicclock.Open(setup.Clocks, setup.Options, offer, setup.log)
	if err != nil {
		return err
	}
	if offer.TXObstacle == "" && offer.TXSlots > 0 {
		setup.pacer, err = setup.newPacer(offer.TXSlots)
		if err != nil {
			card.Close()
			return err
		}
	}
	setup.hardware, setup.hardwareTX = card, offer.TXObstacle == ""
	if !setup.hardwareTX {
		setup.log.Info("transmit timestamps are software ones", "reason", offer.TXObstacle)
	}
	if !card.Receives() {
		setup.log.Info("receive timestamps are XDP's own", "reason", cmp.Or(offer.RXObstacle, "the NIC refuses to stamp all that it receives"))
	}
	if needsRelay {
		setup.relayFor(card)
	}
	return nil
}

func (setup *interfaceSetup) relayFor(card *nicclock.Follower) {
	var err error
	if card.Receives() {
		setup.stopRelay, err = setup.Relay.StartRelay()
	}
	if err != nil {
		setup.log.Warn("receive timestamps are XDP's own", "reason", err)
	}
	if setup.stopRelay == nil {
		card.ForgoRX()
	}
}
