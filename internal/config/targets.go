package config

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"xdpntp/internal/protocol/ntp"
)

// Target is a value of --peer, --broadcast or --manycast: ADDR[:PORT][,interleaved][,key=ID].
type Target struct {
	Address     netip.AddrPort
	Interleaved bool
	// KeyID is 0 for none.
	KeyID uint32
}

// targets is a repeatable flag of them.
type targets struct {
	list  *[]Target
	texts []string
	// options are the words that may follow the address.
	options string
}

func (t *targets) Type() string { return "stringArray" }

func (t *targets) String() string { return strings.Join(t.texts, " ") }

func (t *targets) GetSlice() []string { return t.texts }

func (t *targets) Set(text string) error { return t.Append(text) }

func (t *targets) Replace(texts []string) error {
	*t.list, t.texts = nil, nil
	for _, text := range texts {
		err := t.Append(text)
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *targets) Append(text string) error {
	words := strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' })
	if len(words) == 0 {
		words = []string{""}
	}
	address, err := netip.ParseAddrPort(words[0])
	if addr, addrErr := netip.ParseAddr(strings.Trim(words[0], "[]")); addrErr == nil {
		address, err = netip.AddrPortFrom(addr, ntp.Port), nil
	}
	if err != nil || address.Port() == 0 || address.Addr().IsUnspecified() {
		return fmt.Errorf("%q is not an IP address, with or without a port", words[0])
	}
	target := Target{Address: netip.AddrPortFrom(address.Addr().Unmap(), address.Port())}
	for _, word := range words[1:] {
		number, isKey := strings.CutPrefix(word, "key=")
		id, err := strconv.ParseUint(number, 10, 32)
		switch {
		case (word == "interleaved" || word == "xleave") && strings.Contains(t.options, "interleaved"):
			target.Interleaved = true
		case isKey && err == nil && id != 0 && strings.Contains(t.options, "key"):
			target.KeyID = uint32(id)
		default:
			return fmt.Errorf("%q cannot follow the address; use ADDR%s", word, t.options)
		}
	}
	*t.list, t.texts = append(*t.list, target), append(t.texts, text)
	return nil
}
