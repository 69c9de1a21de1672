package nts

import (
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

const (
	// Port is that of key establishment.
	Port = 4460
	alpn = "ntske/1"

	protocolV4 = uint16(0)
	protocolV5 = uint16(0x8001) // the draft's
)

// The records of section 4.1, and the NTPv5 draft's.
const (
	recordEnd      = uint16(0)
	recordProtocol = uint16(1)
	recordError    = uint16(2)
	recordWarning  = uint16(3)
	recordAEAD     = uint16(4)
	recordCookie   = uint16(5)
	recordServer   = uint16(6)
	recordPort     = uint16(7)
	recordDraft    = uint16(0x4001)

	// recordTrueExport is chrony's. Without it, chrony names algorithm 15 when it exports keys for 30.
	recordTrueExport = uint16(0x0400)

	// These are the NTS pool's.
	recordKeepAlive  = uint16(8)
	recordProtocols  = uint16(9)
	recordAlgorithms = uint16(10)
	recordFixedKey   = uint16(12)
	recordDeny       = uint16(13)
	recordToken      = uint16(14)

	critical = uint16(0x8000)
)

// The codes of an error record.
const (
	errorUnknownCritical = uint16(0)
	errorBadRequest      = uint16(1)
)

// Section 4 asks a server to take 1024 bytes.
const maxRequestLen, maxResponseLen = 4096, 65536

var (
	errTooLong = errors.New("the message is too long")
	errBadEnd  = errors.New("the End of Message record has a body, or lacks the critical bit")
)

type keRecord struct {
	kind     uint16
	critical bool
	body     []byte
}

func appendRecord(b []byte, kind uint16, body []byte) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(kind)<<16|uint32(len(body))), body...)
}

func numbers[T uint16 | AEAD](values ...T) (b []byte) {
	for _, v := range values {
		b = binary.BigEndian.AppendUint16(b, uint16(v))
	}
	return b
}

func (r keRecord) numbers() (values []uint16) {
	for b := r.body; len(b) >= 2; b = b[2:] {
		values = append(values, binary.BigEndian.Uint16(b))
	}
	return values
}

// readMessage reads records up to the one that ends the message.
func readMessage(from io.Reader, limit int) (records []keRecord, err error) {
	for {
		var header [4]byte
		_, err = io.ReadFull(from, header[:])
		if err != nil {
			return nil, err
		}
		kind, length := binary.BigEndian.Uint16(header[:]), int(binary.BigEndian.Uint16(header[2:]))
		limit -= len(header) + length
		if limit < 0 {
			return nil, errTooLong
		}
		r := keRecord{kind: kind &^ critical, critical: kind&critical != 0, body: make([]byte, length)}
		_, err = io.ReadFull(from, r.body)
		if err != nil {
			return nil, err
		}
		if r.kind == recordEnd && (length != 0 || !r.critical) {
			return nil, errBadEnd
		}
		if r.kind == recordEnd {
			return records, nil
		}
		records = append(records, r)
	}
}

// terms are what two sides have agreed on.
type terms struct {
	protocol   uint16
	aead       AEAD
	trueExport bool
}

// exportKeys derives a session's keys from its TLS connection (section 5.1).
func exportKeys(conn *tls.Conn, t terms) (keys sessionKeys, err error) {
	keys.aead = t.aead
	named := t.aead
	if t.aead == GCMSIV && !t.trueExport {
		named = SIV256
	}
	state := conn.ConnectionState()
	for direction := range 2 {
		context := append(numbers(t.protocol, uint16(named)), byte(direction))
		key, err := state.ExportKeyingMaterial("EXPORTER-network-time-security", context, t.aead.keyLen())
		if err != nil {
			return keys, fmt.Errorf("deriving keys: %w", err)
		}
		copy(keys.key(direction), key)
	}
	return keys, nil
}
