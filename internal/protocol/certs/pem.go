package certs

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"

	"xdpntp/internal/text"
)

const maxFileSize = 1 << 20

// block is a PEM block, and the line that it starts on.
type block struct {
	*pem.Block
	line int
}

// readBlocks refuses a damaged block, which pem.Decode would skip in silence.
func readBlocks(path string) (blocks []block, err error) {
	content, err := text.ReadFile(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	if at := firstBinary(content); at >= 0 && bytes.Contains(content, []byte("-----BEGIN ")) {
		return nil, fmt.Errorf("%s:%d: what follows is DER, or text in another encoding; make all of it PEM in UTF-8", path, 1+bytes.Count(content[:at], []byte("\n")))
	}
	begin, end := []byte("-----BEGIN "), []byte("-----END ")
	line := 1
	for i, piece := range bytes.Split(bytes.ReplaceAll(content, []byte("\uFEFF"), nil), begin) {
		decoded, _ := pem.Decode(append(bytes.Clone(begin), piece...))
		switch {
		case bytes.Count(piece, end) > min(i, 1):
			return nil, fmt.Errorf("%s:%d: a PEM block after this line has lost its BEGIN line", path, line)
		case i > 0 && decoded == nil:
			return nil, fmt.Errorf("%s:%d: PEM block %d is truncated or damaged", path, line, i)
		case i > 0:
			blocks = append(blocks, block{decoded, line})
		}
		line += bytes.Count(piece, []byte("\n"))
	}
	if blocks == nil {
		return nil, fmt.Errorf("%s has no PEM block; if it is DER or PKCS #12, convert it with openssl", path)
	}
	if bytes.HasPrefix(begin, lastLine(content)) {
		return nil, fmt.Errorf("%s:%d: PEM block %d is truncated", path, line, len(blocks)+1)
	}
	return blocks, nil
}

// firstBinary returns where the content stops being text, or -1. U+2D2D is "--" read as UTF-16,
// and U+2D00 a UTF-16 "-" read in the wrong order.
func firstBinary(content []byte) int {
	return bytes.IndexFunc(content, func(r rune) bool { return r < '\t' || r == 0x2d2d || r == 0x2d00 })
}

func lastLine(content []byte) []byte {
	content = bytes.TrimSpace(content)
	return content[bytes.LastIndexByte(content, '\n')+1:]
}

// readChain returns the certificates in a file, in order.
func readChain(path string) (chain []*x509.Certificate, err error) {
	blocks, err := readBlocks(path)
	if err != nil {
		return nil, err
	}
	for _, b := range blocks {
		if strings.HasSuffix(b.Type, " KEY") || strings.HasSuffix(b.Type, " PARAMETERS") || strings.HasSuffix(b.Type, " REQUEST") {
			continue
		}
		if b.Type != "CERTIFICATE" {
			return nil, fmt.Errorf("%s:%d: a %.40q block cannot be sent to clients; convert it to CERTIFICATE blocks with openssl", path, b.line, b.Type)
		}
		certificate, err := x509.ParseCertificate(b.Bytes)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: certificate %d is damaged: %w", path, b.line, len(chain)+1, err)
		}
		chain = append(chain, certificate)
	}
	if chain == nil {
		return nil, fmt.Errorf("%s has no PEM certificate, but a %.40q", path, blocks[0].Type)
	}
	return chain, nil
}
