package nts

import (
	"slices"

	"xdpntp/internal/protocol/ntp"
)

// keRequest is a client's message (section 4.1), or a pool's.
type keRequest struct {
	protocols, aeads []uint16
	// draft is nil if none is named.
	draft      []byte
	trueExport bool
	poolRequest
}

// parseRequest returns the error's code if ok is false. Without pool, the pool's records are unknown.
func parseRequest(records []keRecord, pool bool) (request keRequest, code uint16, ok bool) {
	seen := make(map[uint16]bool)
	for _, r := range records {
		again := seen[r.kind]
		seen[r.kind] = true
		switch r.kind {
		case recordProtocol, recordAEAD:
			if again || len(r.body) == 0 || len(r.body)%2 != 0 || r.kind == recordProtocol && !r.critical {
				return request, errorBadRequest, false
			}
			if r.kind == recordProtocol {
				request.protocols = r.numbers()
			} else {
				request.aeads = r.numbers()
			}
		case recordError, recordWarning, recordCookie:
			return request, errorBadRequest, false
		case recordDraft:
			request.draft = r.body
		case recordTrueExport:
			request.trueExport = true
		case recordServer, recordPort: // wishes, which a server may ignore
		default:
			known := pool && request.take(r)
			if known && again && r.kind != recordDeny {
				return request, errorBadRequest, false
			}
			if !known && r.critical {
				return request, errorUnknownCritical, false
			}
		}
	}
	return request, 0, true
}

// keResponse is the server's message, and what became of the request.
type keResponse struct {
	message   []byte
	result    int
	keepAlive bool
}

func (r *keResponse) add(kind uint16, body []byte) { r.message = appendRecord(r.message, kind, body) }

func refusal(code uint16, result int) keResponse {
	return keResponse{message: appendRecord(nil, critical|recordError, numbers(code)), result: result}
}

// negotiation is what a response depends on, beside the request.
type negotiation struct {
	*KESettings
	// export is nil on a connection that has been kept alive: it carries many clients' requests.
	export func(terms) (sessionKeys, error)
	// keep asks for leave to keep the connection.
	keep func() bool
}

func (n *negotiation) respond(records []keRecord) (response keResponse) {
	request, code, ok := parseRequest(records, len(n.PoolTokens) > 0)
	switch {
	case !ok:
		response = refusal(code, resultBadRequest)
	case request.isPools():
		response = n.respondToPool(&request)
	case n.export == nil:
		response = refusal(errorBadRequest, resultBadRequest)
	default:
		response = n.grant(&request, n.export)
	}
	response.add(critical|recordEnd, nil)
	return response
}

// speaks reports whether a protocol may be chosen. ntpd-rs names no draft, and
// never falls back, so it gets version 5 only if it offers nothing else.
func (n *negotiation) speaks(protocol uint16, request *keRequest) bool {
	switch {
	case protocol != protocolV5 || !n.NTPv5:
		return protocol == protocolV4
	case request.draft == nil:
		return !slices.Contains(request.protocols, protocolV4)
	}
	return ntp.SpeaksDraft(request.draft)
}

// grant chooses the client's first protocol, and our first algorithm.
func (n *negotiation) grant(request *keRequest, keysFor func(terms) (sessionKeys, error)) (response keResponse) {
	protocol := slices.IndexFunc(request.protocols, func(p uint16) bool { return n.speaks(p, request) })
	aead := slices.IndexFunc(n.AEADs, func(a AEAD) bool { return slices.Contains(request.aeads, uint16(a)) })
	if request.protocols == nil || protocol >= 0 && request.aeads == nil {
		return refusal(errorBadRequest, resultBadRequest)
	}
	response.result = resultUnsupported
	if protocol < 0 {
		response.add(critical|recordProtocol, nil)
		return response
	}
	response.add(critical|recordProtocol, numbers(request.protocols[protocol]))
	if aead < 0 {
		response.add(critical|recordAEAD, nil)
		return response
	}

	agreed := terms{protocol: request.protocols[protocol], aead: n.AEADs[aead], trueExport: request.trueExport}
	keys, err := keysFor(agreed)
	if err != nil {
		return refusal(errorBadRequest, resultBadRequest)
	}
	response.result = resultOK
	response.add(critical|recordAEAD, numbers(agreed.aead))
	if agreed.aead == GCMSIV && agreed.trueExport {
		response.add(recordTrueExport, nil)
	}
	if n.NTPServer != "" {
		response.add(critical|recordServer, []byte(n.NTPServer))
	}
	if n.NTPPort != ntp.Port {
		response.add(critical|recordPort, numbers(n.NTPPort))
	}
	var random nonces
	cookie := make([]byte, cookieLen(agreed.aead))
	for range maxCookies {
		n.Ring.seal(cookie, &keys, random.next())
		response.add(recordCookie, cookie)
	}
	return response
}
