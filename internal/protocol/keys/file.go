package keys

import (
	"crypto/aes"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/sha512"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	cmac "github.com/chmike/cmac-go"

	"xdpntp/internal/text"
)

const maxFileSize, maxLineLen = 16 << 20, 1 << 16

// File is the keys of a key file.
type File struct {
	keys map[uint32]*Key
	// Skipped has the lines of keys whose kind only the time daemon has.
	Skipped []int
	// Ambiguous has the lines of keys that are hexadecimal to ntpd and to us, and text to chronyd.
	Ambiguous []int
	// mistakes says what is wrong with the first few lines that are no key, of badLines.
	mistakes []string
	badLines int
	// likeComment is the first line whose key is a comment to ntpd, or 0.
	likeComment int
	path        string
}

// Key returns the key with an ID, or nil. f may be nil.
func (f *File) Key(id uint32) *Key {
	if f == nil {
		return nil
	}
	return f.keys[id]
}

// IDs returns those of all the keys. f may be nil.
func (f *File) IDs() []uint32 {
	if f == nil {
		return nil
	}
	return slices.Sorted(maps.Keys(f.keys))
}

// IsAllMistakes reports whether the file has lines, and no key among them. f may be nil.
func (f *File) IsAllMistakes() bool {
	return f != nil && f.badLines > 0 && len(f.keys)+len(f.Skipped) == 0
}

// Warnings says which keys may not do what their owner expects.
func (f *File) Warnings() (warnings []string) {
	if f.badLines > 0 {
		warnings = append(warnings, fmt.Sprintf("%d line(s) of the key file are skipped, as chronyd skips them: %s:%s", f.badLines, f.path, strings.Join(f.mistakes, "; line ")))
	}
	if f.likeComment != 0 {
		warnings = append(warnings, fmt.Sprintf("%s:%d: what follows # is read as the key, as chronyd does, where ntpd would see a comment; put ASCII: before it", f.path, f.likeComment))
	}
	if len(f.Skipped) > 0 {
		warnings = append(warnings, fmt.Sprintf("some keys are of a type that only the time daemon has; their requests pass to it (%d, from line %d)", len(f.Skipped), f.Skipped[0]))
	}
	if len(f.Ambiguous) > 0 {
		warnings = append(warnings, fmt.Sprintf("some keys are read as hexadecimal, as ntpd does, where chronyd would read text; put HEX: or ASCII: before them (%d, from line %d)",
			len(f.Ambiguous), f.Ambiguous[0]))
	}
	return warnings
}

// Read reads chrony's or ntpd's key file. No error or warning quotes it: any word may be a secret.
func Read(path string) (*File, error) {
	content, err := text.ReadFile(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	f, line, err := parse(string(content))
	if err != nil {
		return nil, fmt.Errorf("%s:%d: %w", path, line, err)
	}
	f.path = path
	return f, nil
}

var errForeignKind = errors.New("a kind of key that only the time daemon has")

func parse(content string) (f *File, number int, err error) {
	f = &File{keys: make(map[uint32]*Key)}
	lines := make(map[uint32]int)
	for line := range strings.Lines(content) {
		number++
		if len(line) > maxLineLen && !strings.ContainsAny(line[:1], "#!;%") {
			return nil, number, fmt.Errorf("the line is over %d bytes long", maxLineLen)
		}
		words := strings.FieldsFunc(line[:min(len(line), maxLineLen)], func(r rune) bool { return r == ' ' || r == '\t' || r == '\n' })
		words = withoutComment(words)
		if len(words) == 0 || strings.ContainsAny(words[0][:1], "!;%") {
			continue
		}
		key, err := parseKey(words)
		switch {
		case errors.Is(err, errForeignKind):
			f.Skipped = append(f.Skipped, number)
		case err != nil:
			f.noteMistake(number, err)
		case lines[key.ID] != 0:
			f.noteMistake(number, fmt.Errorf("key %d is already on line %d", key.ID, lines[key.ID]))
		default:
			f.keys[key.ID], lines[key.ID] = key, number
			if f.likeComment == 0 && words[len(words)-1][0] == '#' {
				f.likeComment = number
			}
			if _, ok := unmarkedHex(words[min(2, len(words)-1)]); ok {
				f.Ambiguous = append(f.Ambiguous, number)
			}
		}
	}
	return f, 0, nil
}

func (f *File) noteMistake(line int, err error) {
	const named = 5
	f.badLines++
	if f.badLines <= named {
		f.mistakes = append(f.mistakes, fmt.Sprintf("%d: %v", line, err))
	}
}

// withoutComment takes off ntpd's, which can follow a key. chrony's have lines of their own, so its keys can start with #.
func withoutComment(words []string) []string {
	comment := slices.IndexFunc(words, func(w string) bool { return w[0] == '#' })
	lacksKey := comment == 1 || comment == 2 && isKind(words[1])
	if comment < 0 || lacksKey && comment == len(words)-1 {
		return words
	}
	return words[:comment]
}

func isKind(word string) bool { return ciphers[kindOf(word)] != 0 || hashes[kindOf(word)] != nil }

var (
	hashes = map[string]func() hash.Hash{
		"M": md5.New, "MD5": md5.New, "SHA1": sha1.New, "SHA256": sha256.New, "SHA384": sha512.New384, "SHA512": sha512.New,
		"SHA3224": func() hash.Hash { return sha3.New224() }, "SHA3256": func() hash.Hash { return sha3.New256() },
		"SHA3384": func() hash.Hash { return sha3.New384() }, "SHA3512": func() hash.Hash { return sha3.New512() },
	}
	// ciphers has the lengths of AES-CMAC keys, by chrony's, ntpd's and NTPsec's names.
	ciphers = map[string]int{"AES128": 16, "AES192": 24, "AES256": 32, "AES128CMAC": 16, "AES": 16, "CMAC": 16}
	foreign = []string{"MD2", "MD4", "MDC2", "RMD128", "RMD160", "RMD256", "RMD320", "RIPEMD160", "SHA", "SHA224", "TIGER", "WHIRLPOOL", "SHAKE128", "SM3"}
)

// parseKey reads ID [KIND] KEY [ADDRESSES].
func parseKey(words []string) (*Key, error) {
	id, err := strconv.ParseUint(words[0], 10, 32)
	switch {
	case err != nil || id == 0:
		return nil, errors.New("the line must start with a key ID from 1 to 4294967295")
	case len(words) < 2 || len(words) > 4:
		return nil, errors.New("use ID TYPE KEY, as in: 1 AES128 HEX:<32 hex digits>")
	case len(words) == 2:
		if isKind(words[1]) {
			return nil, errors.New("the key is missing after its type")
		}
		words = []string{words[0], "MD5", words[1]}
	}
	kind := kindOf(words[1])
	if slices.Contains(foreign, kind) {
		return nil, errForeignKind
	}
	secret, err := decode(words[2])
	if err != nil {
		return nil, err
	}
	k, err := newKey(uint32(id), kind, secret)
	if err == nil && len(words) == 4 {
		k.trusted, err = parseTrusted(words[3])
	}
	return k, err
}

func kindOf(word string) string { return strings.ReplaceAll(strings.ToUpper(word), "-", "") }

// decode takes chrony's prefixes, or else ntpd's rule: over 20 characters are
// hexadecimal. chrony would take those for text, and so do we if they cannot be.
func decode(word string) ([]byte, error) {
	if plain, ok := strings.CutPrefix(word, "ASCII:"); ok && plain != "" {
		return []byte(plain), nil
	}
	digits, marked := strings.CutPrefix(word, "HEX:")
	secret, err := hex.DecodeString(digits)
	switch {
	case word == "ASCII:" || marked && digits == "":
		return nil, errors.New("the key is empty")
	case marked && err != nil:
		return nil, errors.New("the key after HEX: must be an even number of hexadecimal digits")
	case marked:
		return secret, nil
	}
	if secret, ok := unmarkedHex(word); ok {
		return secret, nil
	}
	return []byte(word), nil
}

func unmarkedHex(word string) ([]byte, bool) {
	secret, err := hex.DecodeString(word)
	return secret[:min(len(secret), 32)], len(word) > 20 && err == nil // ntpd reads no more
}

func newKey(id uint32, kind string, secret []byte) (*Key, error) {
	k, newHash := &Key{ID: id, prefix: secret}, hashes[kind]
	if length, ok := ciphers[kind]; ok {
		if kind == "AES128CMAC" { // ntpd cuts a key to length, or pads it with zeros
			secret = append(secret, make([]byte, length)...)
		} else if len(secret) != length {
			return nil, fmt.Errorf("a key of this type has %d bytes (%d hex digits), not %d", length, 2*length, len(secret))
		}
		k.prefix, newHash = nil, func() hash.Hash {
			h, _ := cmac.New(aes.NewCipher, secret[:length]) // the length is right
			return h
		}
	}
	if newHash == nil {
		return nil, errors.New("the type is unknown; use AES128, AES256, SHA1, SHA256 or MD5")
	}
	k.size, k.newHash = newHash().Size(), newHash
	return k, nil
}

func parseTrusted(list string) (trusted []netip.Prefix, err error) {
	for item := range strings.SplitSeq(list, ",") {
		prefix, err := netip.ParsePrefix(item)
		if addr, addrErr := netip.ParseAddr(item); addrErr == nil {
			prefix, err = netip.PrefixFrom(addr, addr.BitLen()), nil
		}
		if err != nil {
			return nil, errors.New("only a list of addresses may follow the key, which cannot have spaces")
		}
		trusted = append(trusted, prefix)
	}
	return trusted, nil
}
