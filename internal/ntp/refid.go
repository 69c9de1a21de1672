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
