package nts

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"strings"

	"xdpntp/internal/text"
)

// Tokens are the digests of those by which pools make themselves known.
type Tokens [][sha256.Size]byte

// ReadTokens reads a file with one on each line. Its errors never quote one.
func ReadTokens(path string) (tokens Tokens, err error) {
	content, err := text.ReadFile(path, 1<<20)
	if err != nil {
		return nil, err
	}
	for number, line := range strings.Split(string(content), "\n") {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		if len(line) > 1024 {
			return nil, fmt.Errorf("%s:%d: a token has at most 1024 bytes", path, number+1)
		}
		tokens = append(tokens, sha256.Sum256([]byte(line)))
	}
	return tokens, nil
}

// has takes the same time whichever token matches, and however nearly.
func (t Tokens) has(token []byte) bool {
	digest, found := sha256.Sum256(token), 0
	for i := range t {
		found |= subtle.ConstantTimeCompare(t[i][:], digest[:])
	}
	return found == 1
}

// poolRequest is the records with which a pool asks what we have, or gets cookies for a client's keys.
type poolRequest struct {
	token, fixedKeys                           []byte
	wantsProtocols, wantsAlgorithms, keepAlive bool
}

// take reports whether a record is one of the pool's.
func (p *poolRequest) take(r keRecord) bool {
	switch r.kind {
	case recordToken:
		p.token = r.body
	case recordFixedKey:
		p.fixedKeys = r.body
	case recordProtocols:
		p.wantsProtocols = true
	case recordAlgorithms:
		p.wantsAlgorithms = true
	case recordKeepAlive:
		p.keepAlive = true
	case recordDeny: // a client's wish, which only a pool can grant
	default:
		return false
	}
	return true
}

func (p *poolRequest) asksSupport() bool { return p.wantsProtocols || p.wantsAlgorithms }

func (p *poolRequest) isPools() bool { return p.asksSupport() || p.fixedKeys != nil }

func (n *negotiation) respondToPool(request *keRequest) (response keResponse) {
	switch {
	case !n.PoolTokens.has(request.token):
		return refusal(errorBadRequest, resultBadToken)
	case request.asksSupport() && request.fixedKeys == nil && request.protocols == nil && request.aeads == nil:
		response = n.support(request)
	case !request.asksSupport() && len(request.protocols) == 1 && len(request.aeads) == 1:
		response = n.grant(request, request.keysFor)
	default:
		return refusal(errorBadRequest, resultBadRequest)
	}
	if response.result == resultOK {
		response.result = resultPool
	}
	if response.result != resultBadRequest && request.keepAlive {
		response.keepAlive = n.keep()
	}
	if response.keepAlive {
		response.add(recordKeepAlive, nil)
	}
	return response
}

func (p *poolRequest) keysFor(t terms) (keys sessionKeys, err error) {
	keys.aead = t.aead
	if len(p.fixedKeys) != len(keys.both()) {
		return keys, errors.New("the keys have the wrong length")
	}
	copy(keys.both(), p.fixedKeys)
	return keys, nil
}

// ForPools returns the one algorithm that a pool is offered, since it follows its client's order and not ours; or 0.
// That is never GCM-SIV: a pool does not pass on chrony's record, so chrony would export other keys.
func ForPools(preferred []AEAD) AEAD {
	for _, aead := range preferred {
		if aead != GCMSIV {
			return aead
		}
	}
	return 0
}

func (n *negotiation) support(request *keRequest) (response keResponse) {
	if request.wantsAlgorithms {
		var list []uint16
		if aead := ForPools(n.AEADs); aead != 0 {
			list = []uint16{uint16(aead), uint16(aead.keyLen())}
		}
		response.add(critical|recordAlgorithms, numbers(list...))
	}
	if request.wantsProtocols {
		list := []uint16{protocolV4}
		if n.NTPv5 {
			list = append(list, protocolV5)
		}
		response.add(critical|recordProtocols, numbers(list...))
	}
	return response
}
