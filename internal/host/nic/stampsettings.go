package nic

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// Coverage says which of the packets that it receives a NIC stamps.
type Coverage uint8

// The coverages.
const (
	StampsNone Coverage = iota
	StampsAll
	StampsPTP
)

// The kernel's receive filters that x/sys lacks.
const (
	filterL4DelayRequest = 8
	filterDelayRequest   = 14
)

// ptpFilters stamp every event message that comes by UDP. The narrowest is first.
var ptpFilters = []int32{unix.HWTSTAMP_FILTER_PTP_V2_L4_EVENT, unix.HWTSTAMP_FILTER_PTP_V2_EVENT}

func coverageOf(filter int32) Coverage {
	switch {
	case filter == unix.HWTSTAMP_FILTER_ALL:
		return StampsAll
	case slices.Contains(ptpFilters, filter), filter == unix.HWTSTAMP_FILTER_SOME, filter == filterL4DelayRequest, filter == filterDelayRequest:
		return StampsPTP
	}
	return StampsNone
}

// usable returns how much of a coverage is of use to us.
func (s *Stamping) usable(c Coverage) Coverage {
	if s.RX == StampsNone || c == StampsPTP && !s.wishes.PTP {
		return StampsNone
	}
	return c
}

// couldHaveSet reports whether a receive filter may be left from an earlier xdpntp, with any settings.
func (s *Stamping) couldHaveSet(filter int32) bool {
	coverage := coverageOf(filter)
	return coverage == StampsAll || coverage == StampsPTP && (s.RX != StampsAll || s.wishes.PTP)
}

func stampingSettings(name string) (settings unix.HwTstampConfig, err error) {
	err = withSocket(func(fd int) error {
		read, err := unix.IoctlGetHwTstamp(fd, name)
		if err == nil {
			settings = *read
		}
		return err
	})
	return settings, err
}

// Enable has the NIC take the timestamps that can be used, and reports which it now does.
// chronyd and ptp4l share these settings, so they are only ever widened, and are not put back.
func (s *Stamping) Enable(name string) (rx Coverage, tx bool, err error) {
	if s.inPHY && s.leftAlone {
		return s.RX, false, nil
	}
	have, err := stampingSettings(name)
	if err != nil && !s.inPHY {
		return StampsNone, false, fmt.Errorf("reading its timestamp settings: %w", err)
	}
	takenOver := s.shared && have.Rx_filter != unix.HWTSTAMP_FILTER_NONE
	if !s.leftAlone && !takenOver {
		have, err = s.widen(name, have)
	}
	return s.usable(coverageOf(have.Rx_filter)), s.TXObstacle == "" && have.Tx_type != unix.HWTSTAMP_TX_OFF, err
}

// Settle says, after the first Enable, that later ones are not to fight another program for a NIC that stamps one packet at a time.
func (s *Stamping) Settle() { s.shared = s.TXSlots == 1 && !s.wishes.Insist }

// Readable reports whether Enable can tell what another program has set meanwhile.
func (s *Stamping) Readable() bool { return !s.inPHY }

func (s *Stamping) widen(name string, have unix.HwTstampConfig) (got unix.HwTstampConfig, err error) {
	want := have
	if s.TXObstacle == "" && want.Tx_type == unix.HWTSTAMP_TX_OFF { // the one-step types do all that ON does
		want.Tx_type = unix.HWTSTAMP_TX_ON
	}
	for _, filter := range s.filters(have.Rx_filter) {
		want.Rx_filter = filter
		got = want
		if want == have {
			return got, nil
		}
		err = withSocket(func(fd int) error { return unix.IoctlSetHwTstamp(fd, name, &got) })
		if err == nil {
			return got, nil
		}
	}
	return have, fmt.Errorf("turning its timestamps on: %w", err)
}

// filters returns those to try, the best first. Some drivers offer one that they then refuse.
func (s *Stamping) filters(have int32) (choices []int32) {
	if s.RX == StampsAll {
		choices = append(choices, unix.HWTSTAMP_FILTER_ALL)
	}
	switch {
	case s.RX == StampsNone || !s.wishes.PTP || coverageOf(have) != StampsNone:
	case have == unix.HWTSTAMP_FILTER_NONE:
		choices = append(choices, ptpFilters...)
	default: // the one that is set may be for PTP over Ethernet
		choices = append(choices, unix.HWTSTAMP_FILTER_PTP_V2_EVENT)
	}
	return append(choices, have)
}
