package ntp

// The XDP program has these too, in bpf/layout.h. A test in internal/bpf keeps them equal.
const (
	// The lowest MarkBits of a timestamp say whether it is a receive time, and whether its pair was saved.
	MarkBits    = uint64(2)
	MarkReceive = uint64(1)
	MarkSaved   = uint64(2)

	// ScaleShift is that of a ClockSpan's Scale.
	ScaleShift = uint64(61)
	// DispersionRate is RFC 5905's 15 ppm, as 2^-32 s for each 2^24 ns.
	DispersionRate = uint64(1081)
	// MaxReferenceAgeS is well under the day at which clients reject a reference time.
	MaxReferenceAgeS = uint64(43200)
	// LeapGuardNs is how long replies are unsynchronised on either side of a leap second's start.
	LeapGuardNs = uint64(1e9)
	// StepToleranceNs is how far TAI may move against the monotonic clock before that counts as a step.
	StepToleranceNs = int64(500_000)

	// BloomFilterLen is the size of version 5's filter of reference IDs.
	BloomFilterLen = 512
	// LeastPoll is the shortest interval that version 5's clients are allowed.
	LeastPoll = int8(-7)
	// CookieScaleShift is where a server cookie has the seconds that its timescale added.
	CookieScaleShift = uint64(56)
	// SmearIdle means that the source would smear a leap second, and SmearActive that it is doing so.
	SmearIdle   = uint8(1)
	SmearActive = uint8(2)
)

// Fault is why a packet gets no reply. Each has the number of the XDP program's reason for it.
type Fault uint32

// The faults.
const (
	NoFault      Fault = 0
	Malformed    Fault = 5
	OtherVersion Fault = 7
	NotRequest   Fault = 8
	Symmetric    Fault = 9
	Control      Fault = 10
	Extended     Fault = 11
	ClockExpired Fault = 13
	ClockStepped Fault = 14
)
