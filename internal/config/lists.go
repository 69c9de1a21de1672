package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"xdpntp/internal/text"
)

// listFile is a file of rules being read.
type listFile struct {
	path  string
	rules *prefixes
	// lines counts those that are neither blank nor comments.
	lines int
	// endsWhole means that something follows the rule being read, if only its line's end.
	endsWhole bool
	// bad are the lines that gave no rule, and wide those that stand for more than they spell out.
	bad, wide faults
}

// faults counts some lines, and keeps the first few.
type faults struct {
	count   int
	numbers []string
	first   error
}

func (f *faults) add(number int, err error) {
	const named = 10
	f.count++
	if f.count == 1 {
		f.first = err
	}
	if f.count <= named {
		f.numbers = append(f.numbers, strconv.Itoa(number))
	}
}

func (f *faults) describe(path string) string {
	first := fmt.Sprintf("%s:%s: %v", path, f.numbers[0], f.first)
	switch more := f.count - len(f.numbers); {
	case f.count == 1:
		return first
	case more == 0:
		return fmt.Sprintf("%s; likewise line %s", first, strings.Join(f.numbers[1:], ", "))
	default:
		return fmt.Sprintf("%s; likewise line %s, and %d more", first, strings.Join(f.numbers[1:], ", "), more)
	}
}

// withoutComment takes off one that starts with # or ;.
func withoutComment(line []byte) []byte {
	line = bytes.TrimSpace(line)
	if comment := bytes.IndexAny(line, "#;"); comment >= 0 && line[0] != '{' {
		return bytes.TrimSpace(line[:comment])
	}
	return line
}

// readList appends a file's rules. It fails only for what is wrong with the whole file.
func readList(path string, rules *prefixes) (*listFile, error) {
	content, err := text.ReadFile(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	f := &listFile{path: path, rules: rules}
	for line := range bytes.Lines(content) {
		f.lines += min(len(withoutComment(line)), 1)
	}
	tooMany := fmt.Errorf("%s: the limit is %d rules", path, MaxRules)
	if len(*rules)+f.lines > MaxRules {
		return nil, tooMany
	}
	*rules = slices.Grow(*rules, f.lines)
	number, left := 0, f.lines
	for whole := range bytes.Lines(content) {
		number++
		line := withoutComment(whole)
		if len(line) == 0 {
			continue
		}
		left--
		// One line alone, with its end, is what somebody meant to write.
		f.endsWhole = !bytes.HasSuffix(whole, line)
		mayBeCut := left == 0 && (f.lines > 1 && f.wide.count == 0 || !f.endsWhole)
		f.take(string(line[:min(len(line), maxValueLen)]), number, mayBeCut)
		if len(*rules) > MaxRules {
			return nil, tooMany
		}
	}
	return f, nil
}

func (f *listFile) take(line string, number int, mayBeCut bool) {
	// Nobody writes a longer list by hand, and a published one has no short forms.
	const handWritten = 100
	before := len(*f.rules)
	rule, err := f.rules.appendLine(line)
	if err != nil {
		*f.rules = (*f.rules)[:before]
		f.bad.add(number, err)
		return
	}
	if rule == "" {
		return
	}
	prefix := (*f.rules)[before]
	isShort, hasHostBits, lengthIsShort := examine(rule)
	lostNumbers := isShort && (mayBeCut || f.lines > handWritten)
	lostDigit := lengthIsShort && (hasHostBits || !f.endsWhole && prefix.Bits() > 0)
	switch {
	case lostNumbers || lostDigit:
		*f.rules = (*f.rules)[:before]
		f.bad.add(number, fmt.Errorf("%q looks cut off; if it means %s, write that on a whole line", text.Short(rule, 60), prefix))
	case isShort || hasHostBits:
		f.wide.add(number, fmt.Errorf("%q is taken to mean %s", text.Short(rule, 60), prefix))
	}
}

// examine finds the ways in which a valid rule could be the start of a narrower one. A short one lacks some of
// IPv4's numbers, and has no length. A short length is what is left of another when its last digit is lost.
func examine(rule string) (isShort, hasHostBits, lengthIsShort bool) {
	if !strings.Contains(rule, "/") {
		return rule != "all" && !strings.Contains(rule, ":") && strings.Count(rule, ".") < 3, false, false
	}
	prefix, _ := netip.ParsePrefix(inFull(rule)) // it has been parsed before
	return false, prefix != prefix.Masked(), prefix.Bits() <= prefix.Addr().BitLen()/10
}

// appendLine takes a line in any of the forms that lists are published in. It returns the word
// that was the rule, or "" if the line had a range or no rule.
func (p *prefixes) appendLine(line string) (rule string, err error) {
	if line[0] == '{' {
		return p.appendJSON(line)
	}
	columns := strings.FieldsFunc(strings.ReplaceAll(line, " - ", "-"), func(r rune) bool { return strings.ContainsRune(" \t,|", r) })
	if len(columns) == 0 {
		return "", p.Append(line)
	}
	rule = strings.Trim(columns[0], `"`)
	first, last, isRange := strings.Cut(rule, "-")
	if isRange {
		return "", p.appendRange(first, last)
	}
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
	case addressErr != nil || nextIsRule || strings.HasPrefix(next, "/") || next == "-":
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

// readRuleFiles adds their rules to the policy, and names the key at fault.
func (c *Config) readRuleFiles() (key string, err error) {
	for _, path := range c.AllowFiles {
		err := c.readRuleFile(path, &c.Allow, false)
		if err != nil {
			return "allow-file", err
		}
	}
	if len(c.AllowFiles) > 0 && len(c.Allow) == 0 {
		return "allow-file", errors.New("there is no prefix in it, and with no allow rule everyone would be served")
	}
	for _, path := range c.DenyFiles {
		err := c.readRuleFile(path, &c.Deny, true)
		if err != nil {
			return "deny-file", err
		}
	}
	return "", nil
}

// readRuleFile skips a few bad lines, if it may. A lost deny rule costs little, and a lost allow rule shuts clients out.
func (c *Config) readRuleFile(path string, rules *[]netip.Prefix, maySkip bool) error {
	const fewLines, fewInEach = 10, 20
	f, err := readList(path, (*prefixes)(rules))
	if err != nil {
		return err
	}
	if f.wide.count > 0 {
		c.Warnings = append(c.Warnings, f.wide.describe(path))
	}
	switch bad := f.bad.count; {
	case bad == 0:
	case !maySkip:
		return errors.New(f.bad.describe(path))
	case bad > f.lines/2 || bad > max(fewLines, f.lines/fewInEach):
		return fmt.Errorf("%s; with %d of its %d lines bad, this is no list", f.bad.describe(path), bad, f.lines)
	default:
		c.Warnings = append(c.Warnings, "deny-file has lines that are skipped: "+f.bad.describe(path))
	}
	return nil
}
