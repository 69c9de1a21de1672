package nic

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"xdpntp/internal/host/phc"
	"xdpntp/internal/text"
)

// Stamping is what timestamps an interface offers.
type Stamping struct {
	// Device is the path of the NIC's clock.
	Device string
	// RXObstacle says why XDP cannot have receive timestamps, and TXObstacle
	// why a worker cannot have transmit timestamps. Each is "" if it can.
	RXObstacle, TXObstacle string
	// Caution says why the timestamps are left alone unless asked for, or is "".
	Caution string
	// RXFix and CautionFix are commands that lift those, if there are any.
	RXFix, CautionFix string
	// Bindable means that a program which is bound to the device can read receive
	// timestamps, now or once the link is up and its settings allow.
	Bindable bool
	// ZeroCopyTX means that AF_XDP in zero-copy mode gives transmit timestamps.
	ZeroCopyTX bool
	// TXSlots is how many transmit timestamps to have outstanding, or 0 for any number.
	TXSlots int
	// NoSoftwareTX means that the driver takes no transmit timestamp of its own.
	NoSoftwareTX bool
}

// ReadStamping asks the driver, and changes nothing.
func ReadStamping(iface netlink.Link) (s Stamping) {
	name, index := iface.Attrs().Name, iface.Attrs().Index
	q, info := QuirksOf(card(iface).Attrs().Name), stampingInfo(name)
	// A stacked device may not say what the one below it does.
	s.NoSoftwareTX = IsTunnel(iface) || iface.Type() == "device" && info != nil && info.So_timestamping&unix.SOF_TIMESTAMPING_TX_SOFTWARE == 0
	s.Device = clockDevice(info)
	s.RXObstacle = metadataObstacle(index, q)
	s.Bindable = s.RXObstacle == "" && (s.Device != "" || q.RXStamps)
	if s.Device == "" {
		return s.blocked(fmt.Sprintf("the %s driver has no hardware clock", q.Name))
	}
	settings, err := stampingSettings(name)
	if errors.Is(err, unix.EOPNOTSUPP) || phc.InPHY(s.Device) {
		// Its settings cannot be read either, so setting them could undo ptp4l's.
		return s.blocked("the clock is the PHY's, which timestamps only PTP packets")
	}
	if err != nil {
		settings = new(unix.HwTstampConfig)
	}

	// Without its licence for them, sfc offers the first and drops each packet that asks.
	if info.Tx_types&(1<<unix.HWTSTAMP_TX_ON) == 0 || info.So_timestamping&unix.SOF_TIMESTAMPING_TX_HARDWARE == 0 {
		s.TXObstacle = "the NIC does not stamp what it sends"
	}
	switch {
	case info.Rx_filters&(1<<unix.HWTSTAMP_FILTER_ALL) == 0:
		s.RXObstacle = "the NIC stamps only PTP packets as they arrive"
	case s.RXObstacle == "" && q.SharedRXFlag != "" && privateFlag(name, q.SharedRXFlag):
		s.RXObstacle = fmt.Sprintf("with %s on, a block of frames shares one timestamp", q.SharedRXFlag)
		s.RXFix = fmt.Sprintf("ethtool --set-priv-flags %s %s off", text.ShellWord(name), q.SharedRXFlag)
	}
	if q.TXStampSlots > 0 {
		s.TXSlots = max(q.TXStampSlots/2, 1) // the rest are for ptp4l and chronyd
	}
	// Only the packet socket can be paced.
	xsk, _ := netdevAttribute(index, attrXSKFeatures)
	s.ZeroCopyTX = xsk&1 != 0 && s.TXSlots == 0
	s.findCaution(name, q, settings)
	return s
}

func (s Stamping) blocked(obstacle string) Stamping {
	s.RXObstacle, s.TXObstacle = obstacle, obstacle
	return s
}

// metadataObstacle says why the kernel or the driver keeps timestamps from XDP, or "".
func metadataObstacle(ifindex int, q Quirks) string {
	_, canBind := XDPFeatures(ifindex) // both came with Linux 6.3
	metadata, known := netdevAttribute(ifindex, attrRXMetadata)
	switch {
	case !canBind:
		return "XDP reads the NIC's timestamps only from Linux 6.3"
	case known && metadata&1 == 0, !known && !q.EarlyRXStamps:
		return fmt.Sprintf("the %s driver does not give its timestamps to XDP", q.Name)
	}
	return ""
}

// clockOnlyPrograms use a PTP clock, and send no packet.
var clockOnlyPrograms = []string{"phc2sys", "phc_ctl", "ts2phc"}

func (s *Stamping) findCaution(name string, q Quirks, settings *unix.HwTstampConfig) {
	const (
		oneSlot = "the NIC stamps one packet at a time"
		insist  = "--timestamps hardware"
	)
	alreadyOn := settings.Tx_type != unix.HWTSTAMP_TX_OFF && settings.Rx_filter == unix.HWTSTAMP_FILTER_ALL
	if q.StampingCaution != "" && !alreadyOn {
		s.Caution = fmt.Sprintf("%s's timestamps are off, since %s; %s turns them on", q.Name, q.StampingCaution, insist)
	}
	if q.TXStampSlots != 1 {
		return
	}
	// A chronyd that stamps only what it sends leaves the settings as we do, but
	// it has the clock open.
	users, _ := phc.Users(s.Device) // where they cannot be listed, the filter may still tell
	for _, user := range users {
		if !slices.Contains(clockOnlyPrograms, user) {
			s.Caution = fmt.Sprintf("%s, and %s uses its clock; %s shares the timestamps", oneSlot, text.Line(user), insist)
			return
		}
	}
	// A receive filter that is of no use to us was set by someone else.
	if settings.Rx_filter != unix.HWTSTAMP_FILTER_NONE && s.RXObstacle != "" {
		s.CautionFix = fmt.Sprintf("hwstamp_ctl -i %s -t 0 -r 0", text.ShellWord(name))
		s.Caution = fmt.Sprintf("%s, and ptp4l or chronyd has set its receive filter; if that has exited, run `%s`; else %s shares the timestamps",
			oneSlot, s.CautionFix, insist)
	}
}

// stampingInfo returns nil if the driver does not answer.
func stampingInfo(name string) *unix.EthtoolTsInfo {
	var info *unix.EthtoolTsInfo
	err := withSocket(func(fd int) (err error) {
		info, err = unix.IoctlGetEthtoolTsInfo(fd, name)
		return err
	})
	if err != nil {
		return nil
	}
	return info
}

func stampingSettings(name string) (settings *unix.HwTstampConfig, err error) {
	err = withSocket(func(fd int) (err error) {
		settings, err = unix.IoctlGetHwTstamp(fd, name)
		return err
	})
	return settings, err
}

// clockDevice returns the path of the NIC's clock, or "".
func clockDevice(info *unix.EthtoolTsInfo) string {
	if info == nil || info.Phc_index < 0 {
		return ""
	}
	return fmt.Sprintf("/dev/ptp%d", info.Phc_index)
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
				err = unix.IoctlSetHwTstamp(fd, name, &got)
				if err != nil {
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
