package nic

import (
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Stamping is what hardware timestamps an interface offers.
type Stamping struct {
	// Device is the path of the NIC's clock.
	Device string
	// RXObstacle says why XDP cannot have receive timestamps, and TXObstacle
	// why a worker cannot have transmit timestamps. Each is "" if it can.
	RXObstacle, TXObstacle string
	// ZeroCopyTX means that AF_XDP in zero-copy mode gives transmit timestamps.
	ZeroCopyTX bool
	// Contended means that the NIC takes one transmit timestamp at a time, and
	// that another program uses them: each of ours could cost it one.
	Contended bool
}

// ContendedObstacle is why timestamps that are Contended are left alone unless asked for.
const ContendedObstacle = "the NIC stamps one packet at a time, and ptp4l or chronyd uses that; --timestamps hardware shares it"

// ReadStamping asks the driver, and changes nothing.
func ReadStamping(iface netlink.Link) (s Stamping) {
	name, index := iface.Attrs().Name, iface.Attrs().Index
	driver := Driver(name)
	var (
		info     *unix.EthtoolTsInfo
		filtered bool
	)
	err := withSocket(func(fd int) (err error) {
		if settings, err := unix.IoctlGetHwTstamp(fd, name); err == nil {
			filtered = settings.Rx_filter != unix.HWTSTAMP_FILTER_NONE
		}
		info, err = unix.IoctlGetEthtoolTsInfo(fd, name)
		return err
	})
	if err != nil || info.Phc_index < 0 {
		s.RXObstacle = fmt.Sprintf("the %s driver has no hardware clock", driver)
		s.TXObstacle = s.RXObstacle
		return s
	}
	s.Device = fmt.Sprintf("/dev/ptp%d", info.Phc_index)
	if info.Tx_types&(1<<unix.HWTSTAMP_TX_ON) == 0 {
		s.TXObstacle = "the NIC does not stamp what it sends"
	}

	_, canBind := XDPFeatures(index) // both came with Linux 6.3
	metadata, known := netdevAttribute(index, attrRXMetadata)
	switch {
	case info.Rx_filters&(1<<unix.HWTSTAMP_FILTER_ALL) == 0:
		s.RXObstacle = "the NIC stamps only PTP packets as they arrive"
	case !canBind:
		s.RXObstacle = "XDP reads the NIC's timestamps only from Linux 6.3"
	case known && metadata&1 == 0, !known && !earlyWithRXStamps(driver):
		s.RXObstacle = fmt.Sprintf("the %s driver does not give its timestamps to XDP", driver)
	}
	xsk, _ := netdevAttribute(index, attrXSKFeatures)
	s.ZeroCopyTX = xsk&1 != 0
	// A receive filter that is of no use to us was set by someone else.
	s.Contended = oneStampAtATime(driver) && filtered && s.RXObstacle != ""
	return s
}

// EnableStamping has the NIC stamp what it sends, and with rx all that it
// receives, and reports which it now does. chronyd and ptp4l share these
// settings, so they are only ever widened, and are not put back.
func EnableStamping(name string, rx bool) (rxOn, txOn bool, err error) {
	err = withSocket(func(fd int) error {
		have, err := unix.IoctlGetHwTstamp(fd, name)
		if err != nil {
			return fmt.Errorf("reading its timestamp settings: %w", err)
		}
		want := *have
		if want.Tx_type == unix.HWTSTAMP_TX_OFF { // the one-step types do all that ON does
			want.Tx_type = unix.HWTSTAMP_TX_ON
		}
		choices := []int32{have.Rx_filter}
		if rx {
			choices = []int32{unix.HWTSTAMP_FILTER_ALL, have.Rx_filter}
		}
		for _, want.Rx_filter = range choices {
			got := want
			if want != *have {
				if err = unix.IoctlSetHwTstamp(fd, name, &got); err != nil {
					continue
				}
			}
			rxOn, txOn = got.Rx_filter == unix.HWTSTAMP_FILTER_ALL, got.Tx_type != unix.HWTSTAMP_TX_OFF
			return nil
		}
		return fmt.Errorf("turning its timestamps on: %w", err)
	})
	return rxOn, txOn, err
}

func withSocket(f func(fd int) error) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return f(fd)
}
