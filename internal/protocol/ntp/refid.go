package ntp

import (
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"
)

// ReferenceID names a server's source, or holds a kiss code.
type ReferenceID uint32

// The kiss codes that we send or heed (RFC 5905 section 7.4, RFC 8915 section 5.7).
const (
	KissRate                   = ReferenceID(0x52415445)
	KissDeny       ReferenceID = 'D'<<24 | 'E'<<16 | 'N'<<8 | 'Y'
	KissRestricted ReferenceID = 'R'<<24 | 'S'<<16 | 'T'<<8 | 'R'
	KissNTS        ReferenceID = 'N'<<24 | 'T'<<16 | 'S'<<8 | 'N'
)

// Kiss returns the code by which a reply tells its client to go away or slow
// down, or 0. Version 5 says the same by its poll interval.
func (h *Header) Kiss() ReferenceID {
	const never = 127
	switch id := h.ReferenceID; {
	case h.Version == 5 && h.Poll == never:
		return KissDeny
	case h.Version < 5 && h.Stratum == 0 && (id == KissRate || id == KissDeny || id == KissRestricted):
		return id
	}
	return 0
}

// ReferenceIDOf returns the ID that stands for a source's address (RFC 5905 section 7.3).
func ReferenceIDOf(source netip.Addr) ReferenceID {
	if source.Is4() {
		return ReferenceID(binary.BigEndian.Uint32(source.AsSlice()))
	}
	sum := md5.Sum(source.AsSlice())
	return ReferenceID(binary.BigEndian.Uint32(sum[:]))
}

// Text renders the ID as the stratum says to read it: as up to four letters at
// stratum 0 and 1, else as an address. The result is safe for a terminal.
func (id ReferenceID) Text(stratum uint8) string {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], uint32(id))
	if stratum > 1 {
		return netip.AddrFrom4(b).String()
	}
	text := strings.TrimRight(string(b[:]), "\x00")
	if strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Sprintf("%08X", uint32(id))
	}
	return text
}
