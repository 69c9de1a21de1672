package text

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// pipePatience is how long a pipe, or a terminal, may take to give all that it has.
const pipePatience = 2 * time.Second

// readBytes waits for no writer, and reads no more than the limit.
func readBytes(path string, limit int64) ([]byte, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	tooLarge := fmt.Errorf("%s is larger than the limit of %d MiB", path, limit>>20)
	if info.Size() > limit {
		return nil, tooLarge
	}
	_ = file.SetReadDeadline(time.Now().Add(pipePatience)) // a regular file has none
	buffer := bytes.NewBuffer(make([]byte, 0, info.Size()+bytes.MinRead))
	_, err = buffer.ReadFrom(io.LimitReader(file, limit+1))
	content := buffer.Bytes()
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded), info.Mode()&os.ModeNamedPipe != 0 && len(content) == 0:
		return nil, fmt.Errorf("%s is a pipe or a device that gives nothing, or does not end; name a regular file", path)
	case int64(len(content)) > limit:
		return nil, tooLarge
	}
	return content, err
}

// ReadFile reads a text file of up to limit bytes as UTF-8 with plain line
// ends, whether it was saved with a byte-order mark, as UTF-16, or with CRLF or CR.
// Every file that an operator names is read by it.
func ReadFile(path string, limit int64) ([]byte, error) {
	content, err := readBytes(path, limit)
	if err != nil {
		return nil, err
	}
	if bytes.HasPrefix(content, []byte("\xff\xfe\x00\x00")) || bytes.HasPrefix(content, []byte("\x00\x00")) {
		return nil, fmt.Errorf("%s is not text, or is UTF-32; save it as UTF-8", path)
	}

	// A long list is not worth copying several times over.
	if !bytes.ContainsAny(content, "\x00\r\uFEFF") && utf8.Valid(content) {
		return content, nil
	}
	// UTF-16 with no mark shows by its first character, which is ASCII.
	var unmarked transform.Transformer = transform.Nop
	if len(content) >= 2 && content[0] == 0 {
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	} else if len(content) >= 2 && content[1] == 0 {
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	content, _, err = transform.Bytes(unicode.BOMOverride(unmarked), content)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	// A file that was converted twice has its mark twice, and files that were joined have one each.
	content = bytes.TrimLeft(content, "\uFEFF")
	content = bytes.ReplaceAll(content, []byte("\r\n"), []byte("\n"))
	content = bytes.ReplaceAll(content, []byte("\r"), []byte("\n"))
	return bytes.ReplaceAll(content, []byte("\n\uFEFF"), []byte("\n")), nil
}
