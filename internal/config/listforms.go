package config

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"xdpntp/internal/text"
)

var addressRange = regexp.MustCompile(`^"?([[:xdigit:].:]+)\s*[-–]\s*([[:xdigit:]]*[.:][[:xdigit:].:]*)"?($|[\s,|])`)

// appendLine takes a line in any of the forms that lists are published in. It returns the word
// that was the rule, or "" if the line had a range or no rule.
func (p *prefixes) appendLine(line string) (rule string, err error) {
	if line[0] == '{' {
		return p.appendJSON(line)
	}
	if strings.ContainsAny(line, "-–") {
		if ends := addressRange.FindStringSubmatch(line); ends != nil {
			return "", p.appendRange(ends[1], ends[2])
		}
	}
	columns := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(" \t,|", r) })
	if len(columns) == 0 {
		return "", p.Append(line)
	}
	rule = strings.Trim(columns[0], `"`)
	if len(columns) == 1 {
		return rule, p.Append(rule)
	}
	// What follows must not be more of the rule, and a word such as "404" is no rule before other words.
	next := strings.Trim(columns[1], `"`)
	_, nextErr := netip.ParsePrefix(inFull(next))
	_, addressErr := netip.ParseAddr(strings.Split(rule, "/")[0])
	nextIsRule := nextErr == nil && (strings.Count(next, ".") == 3 || strings.Contains(next, ":"))
	switch {
	case nextIsRule && len(columns) > 2 && isRangeOf(rule+"/"+columns[2], next): // as DShield has it
		return "", p.appendRange(rule, next)
	case addressErr != nil || nextIsRule || strings.HasPrefix(next, "/"):
		return "", fmt.Errorf("%q is not one address, prefix or range, with other columns after it", text.Short(line, 60))
	}
	return rule, p.Append(rule)
}

func isRangeOf(prefix, last string) bool {
	parsed, err := netip.ParsePrefix(prefix)
	return err == nil && lastOf(parsed).String() == last
}

// appendJSON takes one of Spamhaus's lines.
func (p *prefixes) appendJSON(line string) (rule string, err error) {
	var entry struct{ CIDR, Type string }
	err = json.Unmarshal([]byte(line), &entry)
	switch {
	case err == nil && entry.CIDR != "":
		return entry.CIDR, p.Append(entry.CIDR)
	case err == nil && entry.Type == "metadata":
		return "", nil
	}
	return "", fmt.Errorf(`%q is not JSON with a "cidr"`, text.Short(line, 60))
}

// appendRange adds the fewest prefixes that cover it.
func (p *prefixes) appendRange(from, to string) error {
	first, err1 := netip.ParseAddr(from)
	last, err2 := netip.ParseAddr(to)
	first, last = first.Unmap(), last.Unmap()
	if err1 != nil || err2 != nil || first.Is4() != last.Is4() || last.Less(first) || first.Zone()+last.Zone() != "" {
		return fmt.Errorf("%q is not an address, a prefix, or a range from one address to a later one", text.Short(from+"-"+to, 60))
	}
	for first.IsValid() && !last.Less(first) {
		prefix := netip.PrefixFrom(first, first.BitLen())
		for prefix.Bits() > 0 {
			wider := netip.PrefixFrom(first, prefix.Bits()-1)
			if wider != wider.Masked() || last.Less(lastOf(wider)) {
				break
			}
			prefix = wider
		}
		*p = append(*p, prefix)
		first = lastOf(prefix).Next()
	}
	return nil
}

func lastOf(prefix netip.Prefix) netip.Addr {
	b := prefix.Addr().AsSlice()
	for bit := prefix.Bits(); bit < 8*len(b); bit++ {
		b[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(b)
	return last
}
