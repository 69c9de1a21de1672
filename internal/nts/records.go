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
	aeadSIV    = uint16(15)     // AEAD_AES_SIV_CMAC_256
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

	critical = uint16(0x8000)
)

// The codes of an error record.
const (
	errorUnknownCritical = uint16(0)
	errorBadRequest      = uint16(1)
)

// Section 4 asks a server to take 1024 bytes.
const maxRequestLen, maxResponseLen = 4096, 65536

var errTooLong = errors.New("the message is too long")

type keRecord struct {
	kind     uint16
	critical bool
	body     []byte
}

func appendRecord(b []byte, kind uint16, body []byte) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(kind)<<16|uint32(len(body))), body...)
}

func numbers(values ...uint16) (b []byte) {
	for _, v := range values {
		b = binary.BigEndian.AppendUint16(b, v)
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
		if _, err := io.ReadFull(from, header[:]); err != nil {
			return nil, err
		}
		kind, length := binary.BigEndian.Uint16(header[:]), int(binary.BigEndian.Uint16(header[2:]))
		if limit -= len(header) + length; limit < 0 {
			return nil, errTooLong
		}
		r := keRecord{kind: kind &^ critical, critical: kind&critical != 0, body: make([]byte, length)}
		if _, err := io.ReadFull(from, r.body); err != nil {
			return nil, err
		}
		if r.kind == recordEnd {
			return records, nil
		}
		records = append(records, r)
	}
}

// exportKeys derives a session's keys from its TLS connection (section 5.1).
func exportKeys(conn *tls.Conn, protocol uint16) (keys sessionKeys, err error) {
	state := conn.ConnectionState()
	for direction := range 2 {
		key, err := state.ExportKeyingMaterial("EXPORTER-network-time-security", append(numbers(protocol, aeadSIV), byte(direction)), keyLen)
		if err != nil {
			return keys, fmt.Errorf("deriving keys: %w", err)
		}
		copy(keys[direction*keyLen:], key)
	}
	return keys, nil
}
