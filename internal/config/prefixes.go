package config

import (
	"fmt"
	"net/netip"
	"strings"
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
		if err := p.Append(text); err != nil {
			return err
		}
	}
	return nil
}

// Append takes a prefix, or an address alone. IPv4-mapped addresses mean IPv4.
func (p *prefixes) Append(text string) error {
	text = strings.TrimSpace(text)
	prefix, err := netip.ParsePrefix(text)
	if addr, addrErr := netip.ParseAddr(text); addrErr == nil && addr.Zone() == "" {
		prefix, err = netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	if err != nil {
		return fmt.Errorf("%q is not an address or a prefix, such as 192.0.2.0/24 or 2001:db8::/32", text)
	}
	if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
	}
	*p = append(*p, prefix.Masked())
	return nil
}
