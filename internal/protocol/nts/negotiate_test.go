package nts

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"

	"xdpntp/internal/protocol/ntp"
)

func message(records ...keRecord) (b []byte) {
	for _, r := range records {
		b = appendRecord(b, r.kind, r.body)
	}
	return appendRecord(b, critical|recordEnd, nil)
}

func offer(aeads ...AEAD) keRecord { return keRecord{kind: recordAEAD, body: numbers(aeads...)} }

func draft(name string) keRecord { return keRecord{kind: recordDraft, body: []byte(name)} }

var (
	v4        = keRecord{kind: critical | recordProtocol, body: numbers(protocolV4)}
	v5        = keRecord{kind: critical | recordProtocol, body: numbers(protocolV5)}
	v5or4     = keRecord{kind: critical | recordProtocol, body: numbers(protocolV5, protocolV4)}
	usual     = offer(GCMSIV, SIV256)
	token     = keRecord{kind: recordToken, body: []byte("sesame")}
	badToken  = keRecord{kind: recordToken, body: []byte("sesamf")}
	fixed     = keRecord{kind: critical | recordFixedKey, body: keysOf(SIV256, 1, 2, 3).both()}
	keepAlive = keRecord{kind: recordKeepAlive}
	lists     = []keRecord{{kind: critical | recordAlgorithms}, {kind: critical | recordProtocols}}

	requests = map[string]struct {
		message []byte
		want    string
	}{
		"version 4":                {message(v4, usual, keRecord{kind: 99}), "4 15"},
		"version 5":                {message(v5or4, usual, draft(ntp.Draft)), "5 15"},
		"version 5, draft 8":       {message(v5or4, usual, draft("draft-ietf-ntp-ntpv5-08")), "5 15"},
		"version 5, another draft": {message(v5or4, usual, draft("x")), "4 15"},
		"only another draft":       {message(v5, usual, draft("draft-ietf-ntp-ntpv5-10")), "does not have NTS for"},
		"ntpd-rs, version 5":       {unhex("8001 0002 8001 8004 0004 0011 000f 8000 0000"), "5 15"},
		"ntpd-rs, auto":            {message(v5or4, offer(SIV512, SIV256)), "4 15"},
		"only GCM-SIV":             {message(v4, offer(GCMSIV)), "4 30"},
		"only long keys":           {message(v4, offer(SIV512)), "4 17"},
		"another protocol":         {message(keRecord{kind: critical | recordProtocol, body: numbers(uint16(1))}), "does not have NTS for"},
		"another algorithm":        {message(v4, offer(31)), "none of our AEAD"},
		"an unknown critical":      {message(v4, usual, keRecord{kind: critical | 99}), "code [0]"},
		"a protocol, not critical": {unhex("0001 0002 0000 8004 0002 000f 8000 0000"), "code [1]"},
		"an end, not critical":     {unhex("8001 0002 0000 8004 0002 000f 0000 0000"), "code [1]"},
		"an end with a body":       {unhex("8001 0002 0000 8004 0002 000f 8000 0002 0000"), "code [1]"},
		"no algorithm":             {message(v4), "code [1]"},
		"two protocols":            {message(v4, v4, usual), "code [1]"},
		"cut off":                  {message(v4, usual)[:9], "code [1]"},
		"too long":                 {message(v4, usual, keRecord{kind: 99, body: make([]byte, maxRequestLen)}), "code [1]"},
		"a fixed key":              {message(token, fixed, v4, offer(SIV256), keRecord{kind: recordDeny}, keRecord{kind: recordDeny}), "4 15"},
		"a fixed key, kept":        {message(token, fixed, v4, offer(SIV256), keepAlive), "kept 4 15"},
		"a fixed key, no token":    {message(fixed, v4, offer(SIV256), keepAlive), "code [1]"},
		"a fixed key, bad token":   {message(badToken, fixed, v4, offer(SIV256), keepAlive), "code [1]"},
		"a fixed key, two tokens":  {message(badToken, token, fixed, v4, offer(SIV256)), "code [1]"},
		"a fixed key, too short":   {message(token, fixed, v4, offer(SIV512)), "code [1]"},
		"a fixed key, a choice":    {message(token, fixed, v4, usual), "code [1]"},
		"support, bad token":       {message(badToken, lists[0], lists[1]), "code [1]"},
		"support and a key":        {message(token, lists[0], fixed, v4, offer(SIV256)), "code [1]"},
		"keep-alive and an export": {message(token, v4, usual, keepAlive), "4 15"},
	}
)

func negotiationWith(ring *Ring) *negotiation {
	return &negotiation{
		KESettings: &KESettings{Ring: ring, AEADs: AEADs, NTPPort: 1123, NTPv5: true, PoolTokens: Tokens{sha256.Sum256(token.body), {}}},
		export:     func(t terms) (sessionKeys, error) { return *keysOf(t.aead, 1, 2, 3), nil },
		keep:       func() bool { return true },
	}
}

func (n *negotiation) respondTo(raw []byte) keResponse {
	request, _ := readMessage(bytes.NewReader(raw), maxRequestLen)
	return n.respond(request)
}

// outcome returns the version and the algorithm that a request comes to, or why there are none.
func (n *negotiation) outcome(raw []byte) string {
	response := n.respondTo(raw)
	records, err := readMessage(bytes.NewReader(response.message), maxRequestLen)
	if err != nil {
		return "unreadable"
	}
	var s Session
	_, err = s.take(records, []uint16{protocolV4, protocolV5})
	if err != nil {
		return err.Error()
	}
	if s.Port != 1123 || len(s.cookies) != maxCookies || len(s.cookies[7]) != cookieLen(s.AEAD()) {
		return "unreadable"
	}
	if !opens(n.Ring, s.cookies[7]) {
		return "other keys"
	}
	return fmt.Sprintf("%s%d %d", map[bool]string{true: "kept "}[response.keepAlive], s.Version, s.AEAD())
}

func TestNegotiation(t *testing.T) {
	n := negotiationWith(ringAt(t, t.TempDir(), day, day0))
	for name, c := range requests {
		if got := n.outcome(c.message); got != c.want && (len(c.want) == 4 || !strings.Contains(got, c.want)) {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
	want := unhex("800a 0004 000f 0020 8009 0004 0000 8001 0008 0000 8000 0000")
	if got := n.respondTo(message(token, lists[0], lists[1], keepAlive)); !bytes.Equal(got.message, want) {
		t.Errorf("a pool is told %x", got.message)
	}
	n.export = nil
	if got := n.outcome(requests["keep-alive and an export"].message); !strings.Contains(got, "code [1]") {
		t.Errorf("on a kept connection, an ordinary request gets %s", got)
	}
	n.PoolTokens = nil
	if got := n.outcome(requests["a fixed key"].message); !strings.Contains(got, "code [0]") {
		t.Errorf("with no tokens, a pool gets %s", got)
	}
}

func FuzzKeyEstablishment(f *testing.F) {
	ring := ringAt(f, f.TempDir(), day, day0)
	for _, c := range requests {
		f.Add(c.message)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		n, exported := negotiationWith(ring), false
		n.export = func(t terms) (sessionKeys, error) {
			exported = true
			return *keysOf(t.aead, 1, 2, 3), nil
		}
		outcome, response := n.outcome(raw), n.respondTo(raw)
		pools := response.keepAlive || response.result == resultPool || outcome == "other keys"
		if outcome == "unreadable" || pools && (exported || !bytes.Contains(raw, token.body)) {
			t.Fatalf("the response is %x: %s", response.message, outcome)
		}
		// The same bytes as a hostile server's response.
		records, _ := readMessage(bytes.NewReader(raw), maxResponseLen)
		var s Session
		_, err := s.take(records, []uint16{protocolV4})
		if err != nil {
			return
		}
		_, err = s.Sign(slices.Clone(header))
		if err != nil {
			t.Fatal(err)
		}
	})
}
