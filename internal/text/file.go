package text

import (
	"bytes"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// ReadFile reads a text file of up to limit bytes as UTF-8 with plain line
// ends, whether it was saved with a byte-order mark, as UTF-16, or with CRLF or CR.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(content)) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %d MiB", path, limit>>20)
	}
	if bytes.HasPrefix(content, []byte("\xff\xfe\x00\x00")) || bytes.HasPrefix(content, []byte("\x00\x00")) {
		return nil, fmt.Errorf("%s is not text, or is UTF-32; save it as UTF-8", path)
	}

	// UTF-16 with no mark shows by its first character, which is ASCII.
	var unmarked transform.Transformer = transform.Nop
	if len(content) >= 2 && content[0] == 0 {
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	} else if len(content) >= 2 && content[1] == 0 {
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	if content, _, err = transform.Bytes(unicode.BOMOverride(unmarked), content); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	// A file that was converted twice has its mark twice.
	content = bytes.TrimLeft(content, "\uFEFF")
	content = bytes.ReplaceAll(content, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(content, []byte("\r"), []byte("\n")), nil
}
