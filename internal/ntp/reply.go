package ntp

import "xdpntp/internal/bpf"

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
}

// NoMinPoll is the MinPoll that raises nothing.
const NoMinPoll = -128

// Outcome says what kind of reply was made.
type Outcome struct {
	Interleaved bool
	// Saved means that the reply's pair waits for a better transmit time.
	Saved bool
}

// Reply fills in the reply to a request. bpf/reply.h is the C twin, but never
// saves a pair.
func (x *Exchange) Reply(request, reply *Header) Outcome {
	now := x.Clock.Time(x.Received)
	x.Clock.Describe(reply, x.Received, now)
	reply.Version, reply.Poll, reply.Mode = request.Version, max(request.Poll, x.MinPoll), ModeServer
	if request.Mode == ModeActive {
		reply.Mode = ModePassive
	}
	reply.Origin = request.Transmit
	reply.Receive = now | Timestamp(bpf.MarkReceive)
	reply.Transmit = after(now, x.Clock.Time(x.Sending))

	var outcome Outcome
	if x.Kiss { // with real timestamps: some clients set their clock from any reply
		reply.Leap, reply.Stratum, reply.ReferenceID = LeapUnsynchronised, 0, ReferenceID(bpf.KissRate)
	}
	if x.Kiss || !request.WantsInterleaved() {
		return outcome
	}
	previous, interleaved := x.Pairs.Take(request.Origin, now)
	// A time that we do not vouch for now must not go out later in a reply that we do.
	if reply.Leap != LeapUnsynchronised {
		if saved, ok := x.Pairs.Save(now, reply.Transmit); ok {
			reply.Receive, reply.Transmit = saved, after(saved.Unmarked(), reply.Transmit)
			outcome.Saved = true
		}
	}
	if interleaved {
		reply.Origin, reply.Transmit = request.Receive, previous
		outcome.Interleaved = true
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
