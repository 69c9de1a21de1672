package ntp

import (
	"encoding/binary"

	"xdpntp/internal/bpf"
)

const (
	minFieldLen = 16 // RFC 7822 section 3
	// A version 4 trailer of up to this length is a MAC (RFC 7822 section 7.5).
	maxMACLen = 24

	fieldNTSAuthenticator = 0x0404
)

// checkTrailer looks at what follows the header. A client that authenticates
// its request would discard a plain reply, so it gets none.
func checkTrailer(version uint8, trailer []byte) bpf.Reason {
	if len(trailer)%4 != 0 {
		return bpf.Malformed
	}
	for version == 4 && len(trailer) > maxMACLen {
		kind, length := binary.BigEndian.Uint16(trailer), int(binary.BigEndian.Uint16(trailer[2:]))
		if length < minFieldLen || length%4 != 0 || length > len(trailer) {
			return bpf.Malformed
		}
		if kind == fieldNTSAuthenticator {
			return bpf.Authenticated
		}
		trailer = trailer[length:]
	}
	if len(trailer) > 0 {
		return bpf.Authenticated
	}
	return bpf.None
}
