package ntp

import "time"

// Pairs holds the receive and transmit times of earlier replies.
type Pairs interface {
	// Take removes the pair saved for a receive time and returns its transmit time.
	Take(receive, now Timestamp) (transmit Timestamp, ok bool)
	// Save stores a pair. It returns the receive time to send: marked as
	// saved, and moved on if another pair has it.
	Save(receive, transmit Timestamp) (saved Timestamp, ok bool)
}

// Exchange is one request's setting.
type Exchange struct {
	Clock *Clock
	Pairs Pairs
	// Received is when the request came; Sending, as near to when the reply
	// will leave as is known.
	Received, Sending TAI
	// MinPoll is the rate limit's interval, or NoMinPoll.
	MinPoll int8
	// Kiss asks for a kiss-o'-death.
	Kiss bool
	// Basic rules out interleaved mode, so that a client over its rate cannot flush the pairs of others.
	Basic bool
	// NTPv5 means that we serve that version, and say so to those who ask.
	NTPv5 bool
	// NetworkCorrection is how long the request is known to have spent in switches and on its last link.
	NetworkCorrection time.Duration
}

// NoMinPoll is the MinPoll that raises nothing.
const NoMinPoll = -128

// Outcome says what kind of reply was made.
type Outcome struct {
	Interleaved bool
	// Saved means that the reply's pair waits for a better transmit time.
	Saved bool
}

// Reply fills in the header of the reply to a request. bpf/reply.h is the C twin.
func (x *Exchange) Reply(request, reply *Header) Outcome {
	now := x.Clock.Time(x.Received)
	reply.Receive = now | Timestamp(MarkReceive)
	reply.Transmit = after(now, x.Clock.Time(x.Sending))
	x.Clock.Describe(reply, x.Received, now)
	if request.Version == 5 {
		return x.reply5(request, reply)
	}

	reply.Version, reply.Poll, reply.Mode = request.Version, max(request.Poll, x.MinPoll), ModeServer
	if request.Mode == ModeActive {
		reply.Mode = ModePassive
	} else if x.NTPv5 && request.Reference == UpgradeMarker {
		reply.Reference = UpgradeMarker
	}
	reply.Origin = request.Transmit
	if x.Kiss { // with real timestamps: some clients set their clock from any reply
		reply.Leap, reply.Stratum, reply.ReferenceID = LeapUnsynchronised, 0, KissRate
	}
	if x.Kiss || x.Basic || !request.WantsInterleaved() {
		return Outcome{}
	}
	outcome := x.interleave(request.Origin, reply)
	if outcome.Interleaved {
		reply.Origin = request.Receive
	}
	return outcome
}

// interleave saves a basic reply's pair, and gives it the transmit time of an
// earlier pair, if that is there.
func (x *Exchange) interleave(earlier Timestamp, reply *Header) (outcome Outcome) {
	now := reply.Receive.Unmarked()
	previous, found := x.Pairs.Take(earlier, now)
	// A time that we do not vouch for now must not go out later in a reply that we do.
	if reply.Leap != LeapUnsynchronised {
		saved, ok := x.Pairs.Save(now, reply.Transmit)
		if ok {
			reply.Receive, reply.Transmit = saved, after(saved.Unmarked(), reply.Transmit)
			outcome.Saved = true
		}
	}
	outcome.Interleaved = found
	if found {
		reply.Transmit = previous
	}
	return outcome
}

// after returns transmit, raised if need be to come after receive.
func after(receive, transmit Timestamp) Timestamp {
	if int64(transmit-receive) <= 0 {
		return receive + tick
	}
	return transmit
}
