package config

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"xdpntp/internal/text"
)

// prefixes is a repeatable flag of CIDR prefixes.
type prefixes []netip.Prefix

func (p *prefixes) Type() string { return "stringSlice" }

func (p *prefixes) String() string { return strings.Join(p.GetSlice(), ",") }

func (p *prefixes) GetSlice() (texts []string) {
	for _, prefix := range *p {
		texts = append(texts, prefix.String())
	}
	return texts
}

func (p *prefixes) Set(list string) error { return p.appendAll(strings.Split(list, ",")) }

func (p *prefixes) Replace(texts []string) error {
	*p = nil
	return p.appendAll(texts)
}

func (p *prefixes) appendAll(texts []string) error {
	for _, text := range texts {
		err := p.Append(text)
		if err != nil {
			return err
		}
	}
	return nil
}

// Append takes a prefix, an address alone, or one of chrony's short forms: all,
// 10.1 for 10.1.0.0/16, and 0/0. IPv4-mapped addresses mean IPv4.
func (p *prefixes) Append(rule string) error {
	rule = strings.TrimSpace(rule)
	if rule == "all" {
		return p.appendAll([]string{"0.0.0.0/0", "::/0"})
	}
	prefix, err := netip.ParsePrefix(inFull(rule))
	if err != nil {
		return fmt.Errorf("%q is not an address or a prefix, such as 192.0.2.0/24 or 2001:db8::/32", text.Short(rule, 60))
	}
	if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
	}
	*p = append(*p, prefix.Masked())
	return nil
}

// inFull gives a rule all four of IPv4's numbers, and a length.
func inFull(rule string) string {
	address, length, hasLength := strings.Cut(rule, "/")
	bits := 128
	if !strings.Contains(address, ":") {
		numbers := strings.Count(address, ".") + 1
		address, bits = address+strings.Repeat(".0", max(4-numbers, 0)), 8*numbers
	}
	if !hasLength {
		length = strconv.Itoa(bits)
	}
	return address + "/" + length
}
