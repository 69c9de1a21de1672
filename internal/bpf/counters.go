package bpf

import "sync/atomic"

// Reason says why a packet was passed or dropped.
type Reason = xdpReason

// The reasons; docs/metrics.md explains each.
const (
	None          = xdpReasonNONE
	NotNTP        = xdpReasonNOT_NTP
	NotLocal      = xdpReasonNOT_LOCAL
	IPExtras      = xdpReasonIP_EXTRAS
	VLANStripped  = xdpReasonVLAN_STRIPPED
	Malformed     = xdpReasonMALFORMED
	BadSource     = xdpReasonBAD_SOURCE
	Version       = xdpReasonVERSION
	NotRequest    = xdpReasonNOT_REQUEST
	Symmetric     = xdpReasonSYMMETRIC
	Control       = xdpReasonCONTROL
	Extended      = xdpReasonEXTENDED
	Authenticated = xdpReasonAUTHENTICATED
	ClockExpired  = xdpReasonCLOCK_EXPIRED
	ClockStepped  = xdpReasonCLOCK_STEPPED
	Late          = xdpReasonLATE
	SendFailed    = xdpReasonSEND_FAILED
	Denied        = xdpReasonDENIED
	RateLimited   = xdpReasonRATE_LIMITED
	OverCap       = xdpReasonOVER_CAP
	NeedsWorker   = xdpReasonNEEDS_WORKER
	BadMAC        = xdpReasonBAD_MAC
	ByRoute       = xdpReasonBY_ROUTE
	BadWrapper    = xdpReasonBAD_WRAPPER
)

// ReasonNames are the reasons as metrics and status show them.
var ReasonNames = map[Reason]string{
	NotNTP:        "not_ntp",
	NotLocal:      "not_local",
	IPExtras:      "ip_extras",
	VLANStripped:  "vlan_stripped",
	Malformed:     "malformed",
	BadSource:     "bad_source",
	Version:       "version",
	NotRequest:    "not_request",
	Symmetric:     "symmetric",
	Control:       "control",
	Extended:      "extended",
	Authenticated: "authenticated",
	ClockExpired:  "clock_expired",
	ClockStepped:  "clock_stepped",
	Late:          "late",
	SendFailed:    "send_failed",
	Denied:        "denied",
	RateLimited:   "rate_limited",
	OverCap:       "over_cap",
	NeedsWorker:   "needs_worker",
	BadMAC:        "bad_mac",
	ByRoute:       "by_route",
	BadWrapper:    "bad_wrapper",
}

// Event is something counted that is not a packet's fate.
type Event = xdpEvent

// The events; docs/metrics.md explains each.
const (
	Redirected      = xdpEventREDIRECTED
	WorkerAbsent    = xdpEventWORKER_ABSENT
	WorkerBehind    = xdpEventWORKER_BEHIND
	PairSaved       = xdpEventPAIR_SAVED
	TxSoftware      = xdpEventTX_SOFTWARE
	TxHardware      = xdpEventTX_HARDWARE
	TxMissing       = xdpEventTX_MISSING
	TxLate          = xdpEventTX_LATE
	TxShared        = xdpEventTX_SHARED
	TxImplausible   = xdpEventTX_IMPLAUSIBLE
	RxHardware      = xdpEventRX_HARDWARE
	RxMissing       = xdpEventRX_MISSING
	RxImplausible   = xdpEventRX_IMPLAUSIBLE
	Leaked          = xdpEventLEAKED
	Kissed          = xdpEventKISSED
	MACVerified     = xdpEventMAC_VERIFIED
	NTSVerified     = xdpEventNTS_VERIFIED
	NAKSent         = xdpEventNAK_SENT
	BroadcastSent   = xdpEventBROADCAST_SENT
	RxShared        = xdpEventRX_SHARED
	TxBusy          = xdpEventTX_BUSY
	TxXDP           = xdpEventTX_XDP
	StampsExhausted = xdpEventSTAMPS_EXHAUSTED
	Relayed         = xdpEventRELAYED
)

// EventNames are the events as metrics and status show them.
var EventNames = map[Event]string{
	Redirected:      "redirected",
	WorkerAbsent:    "worker_absent",
	WorkerBehind:    "worker_behind",
	PairSaved:       "pair_saved",
	TxSoftware:      "tx_stamp_software",
	TxHardware:      "tx_stamp_hardware",
	TxMissing:       "tx_stamp_missing",
	TxLate:          "tx_stamp_late",
	TxShared:        "tx_stamp_shared",
	TxImplausible:   "tx_stamp_implausible",
	RxHardware:      "rx_stamp_hardware",
	RxMissing:       "rx_stamp_missing",
	RxImplausible:   "rx_stamp_implausible",
	Leaked:          "rate_leaked",
	Kissed:          "rate_kissed",
	MACVerified:     "mac_verified",
	NTSVerified:     "nts_verified",
	NAKSent:         "nak_sent",
	BroadcastSent:   "broadcast_sent",
	RxShared:        "rx_stamp_shared",
	TxBusy:          "tx_stamp_busy",
	TxXDP:           "tx_stamp_xdp",
	StampsExhausted: "stamps_exhausted",
	Relayed:         "relayed",
}

// Add adds to c what other holds, while other may be counting.
func (c *Counters) Add(other *Counters) {
	add := func(to, from []uint64) {
		for i := range to {
			to[i] += atomic.LoadUint64(&from[i])
		}
	}
	for mode := range c.Replies {
		add(c.Replies[mode][:], other.Replies[mode][:])
	}
	add(c.Passed[:], other.Passed[:])
	add(c.Dropped[:], other.Dropped[:])
	add(c.Events[:LastReply], other.Events[:LastReply])
	c.Events[LastReply] = max(c.Events[LastReply], atomic.LoadUint64(&other.Events[LastReply]))
	add(c.Arrivals[:], other.Arrivals[:])
}

// Packets returns how many packets the program has seen: each has one fate.
func (c *Counters) Packets() uint64 {
	total := c.Events[Redirected]
	for _, fates := range [][]uint64{c.Replies[0][:], c.Replies[1][:], c.Passed[:], c.Dropped[:]} {
		for _, count := range fates {
			total += count
		}
	}
	return total
}

// ReplyCounter returns the counter for a kind of reply.
func (c *Counters) ReplyCounter(interleaved, ipv6 bool) *uint64 {
	var mode, family int
	if interleaved {
		mode = 1
	}
	if ipv6 {
		family = 1
	}
	return &c.Replies[mode][family]
}

// Drop counts a dropped packet.
func (c *Counters) Drop(why Reason) { atomic.AddUint64(&c.Dropped[why], 1) }

// Count counts an event.
func (c *Counters) Count(event Event) { atomic.AddUint64(&c.Events[event], 1) }
