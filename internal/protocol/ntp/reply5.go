package ntp

import (
	"math"
)

// reply5 finishes a version 5 reply, which so far is as version 4 would have it.
// bpf/reply5.h is the C twin.
func (x *Exchange) reply5(request, reply *Header) (outcome Outcome) {
	c := x.Clock
	scale := c.timescale(request.Timescale())
	ahead := c.secondsAhead(scale, x.Received)
	var flags uint16
	if reply.Leap != LeapUnsynchronised && !x.Kiss {
		flags |= FlagSynchronised
	}
	reply.Reference = 0
	if request.Flags()&FlagInterleaved != 0 && !x.Kiss && !x.Basic {
		outcome = x.interleave(request.Reference^ahead<<CookieScaleShift, reply)
	}
	if outcome.Interleaved {
		flags |= FlagInterleaved
	}
	if outcome.Saved {
		reply.Reference = reply.Receive ^ ahead<<CookieScaleShift
	}

	// Leap 3 now means that the server would not know of a leap second.
	if scale == Smeared {
		reply.Leap = LeapNone
	} else if c.KnowsLeaps == 0 {
		reply.Leap = LeapUnsynchronised
	}
	if x.Kiss {
		reply.Stratum = 0
	}
	reply.Version, reply.Mode, reply.Poll, reply.Origin = 5, ModeServer, max(x.MinPoll, LeastPoll), request.Origin
	reply.RootDelay, reply.RootDispersion = time32(c.RootDelay), time32(c.DispersionAt(x.Received))
	reply.Receive, reply.Transmit = reply.Receive+ahead*Second, reply.Transmit+ahead*Second
	reply.set5(scale, c.era(reply.Receive), flags)
	return outcome
}

// timescale returns the one to answer in: the wanted one if we have it.
func (c *Clock) timescale(wanted Timescale) Timescale {
	switch {
	case c.Smear == SmearActive, c.Smear != 0 && wanted == Smeared:
		return Smeared
	case wanted == AtomicTime && c.TaiOffsetS != 0:
		return AtomicTime
	}
	return UTC
}

// secondsAhead returns how far a timescale that we have is ahead of served time.
func (c *Clock) secondsAhead(scale Timescale, at TAI) Timestamp {
	if scale != AtomicTime {
		return 0
	}
	return Timestamp(c.TaiOffsetS) - c.leapt(at)
}

// leapt returns the seconds that a leap has added to served time by an instant.
func (c *Clock) leapt(at TAI) Timestamp {
	if uint64(at) < c.LeapTaiNs {
		return 0
	}
	return Timestamp(c.LeapStepS)
}

func (c *Clock) era(t Timestamp) uint8 {
	return uint8((c.EraS + uint64(int32(uint64(t>>32)-c.EraS))) >> 32)
}

// time32 converts from 2^-32 s to 4.28 fixed point, rounding up and saturating.
func time32(v uint64) Short { return Short(min((v+0xf)>>4, math.MaxUint32)) }

// NAK fills in the header that tells a client, with no time, that its request
// could not be authenticated.
func NAK(request, reply *Header) {
	*reply = Header{Leap: LeapUnsynchronised, Version: request.Version, Mode: ModeServer, Poll: request.Poll, ReferenceID: KissNTS, Origin: request.Transmit}
	if request.Version == 5 {
		reply.Origin = request.Origin
		reply.set5(UTC, 0, FlagNAK)
	}
}

// IsNAK reports whether a reply says what NAK does.
func (h *Header) IsNAK() bool {
	if h.Version == 5 {
		return h.Flags()&FlagNAK != 0
	}
	return h.Stratum == 0 && h.ReferenceID == KissNTS
}
