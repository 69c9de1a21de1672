// Package siv is AES-SIV (RFC 5297) for messages that each have a key of their own.
// With the processor's AES instructions and 32-byte keys it works on several at
// once, and allocates nothing.
package siv

const (
	// Lanes is how many messages an Engine works on at once.
	Lanes = 4
	// TagLen is the length of the synthetic IV, which comes before the ciphertext.
	TagLen = 16

	blockLen   = 16
	fastKeyLen = 32
)

// Message is one to seal or open, where it lies.
type Message struct {
	// Key has 32 bytes or 64.
	Key        []byte
	Associated [][]byte
	// Sealed is TagLen bytes for the tag, and then the text.
	Sealed []byte
	// Forged is set by Open, which then leaves no plaintext.
	Forged bool
}

func (m *Message) text() []byte { return m.Sealed[TagLen:] }

// alike reports whether two messages take the same steps.
func (m *Message) alike(other *Message) bool {
	if len(m.Key) != len(other.Key) || len(m.Sealed) != len(other.Sealed) || len(m.Associated) != len(other.Associated) {
		return false
	}
	for i, data := range m.Associated {
		if len(data) != len(other.Associated[i]) {
			return false
		}
	}
	return true
}

// Seal encrypts and signs.
func (e *Engine) Seal(messages []Message) { e.run(messages, (*Engine).seal, sealOne) }

// Open decrypts and verifies.
func (e *Engine) Open(messages []Message) { e.run(messages, (*Engine).open, openOne) }

func (e *Engine) run(messages []Message, together func(*Engine), alone func(*Message)) {
	for len(messages) > 0 {
		first := &messages[0]
		if !hasInstructions || len(first.Key) != fastKeyLen {
			alone(first)
			messages = messages[1:]
			continue
		}
		// Spare lanes repeat the first.
		e.lanes, e.count = [Lanes]*Message{first, first, first, first}, 1
		for e.count < min(len(messages), Lanes) && first.alike(&messages[e.count]) {
			e.lanes[e.count] = &messages[e.count]
			e.count++
		}
		together(e)
		messages = messages[e.count:]
	}
}
