package config

import (
	"bytes"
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
	// published means that the file may have come by a download, as a deny-file does.
	published bool
	// lines counts those that are neither blank nor comments, and shortForms those of them that are one.
	lines, shortForms int
	// bad are the lines that are no rule, and cut those that may be the start of a narrower one. Neither is taken.
	// wide are those that are taken, and stand for more than one would think.
	bad, cut, wide faults
}

// Nobody writes a longer list by hand.
const handWritten = 100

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

// read appends the file's rules. It fails only for what is wrong with the whole file.
func (f *listFile) read() error {
	content, err := text.ReadFile(f.path, maxFileSize)
	if err != nil {
		return err
	}
	for whole := range bytes.Lines(content) {
		line := withoutComment(whole)
		if len(line) > 0 {
			f.lines++
		}
		if isShortForm(line) {
			f.shortForms++
		}
	}
	tooMany := fmt.Errorf("%s: the limit is %d rules", f.path, MaxRules)
	if len(*f.rules)+f.lines > MaxRules {
		return tooMany
	}
	*f.rules = slices.Grow(*f.rules, f.lines)
	number, left := 0, f.lines
	for whole := range bytes.Lines(content) {
		number++
		line := withoutComment(whole)
		if len(line) == 0 {
			continue
		}
		left--
		f.take(listLine{string(line[:min(len(line), maxValueLen)]), number, left == 0, bytes.HasSuffix(whole, line)})
		if len(*f.rules) > MaxRules {
			return tooMany
		}
	}
	return nil
}

type listLine struct {
	text   string
	number int
	// isLast means that no rule follows, and isUnended that nothing at all does.
	isLast, isUnended bool
}

// isShortForm reports whether a rule lacks some of IPv4's numbers, and has no length.
func isShortForm(rule []byte) bool {
	return len(rule) > 0 && len(bytes.Trim(rule, "0123456789.")) == 0 && bytes.Count(rule, []byte(".")) < 3 && !bytes.ContainsAny(rule, "/:- \t,|")
}

// wellKnown are the very wide prefixes that people write on purpose.
var wellKnown = []string{"0/0", "0.0.0.0/0", "::/0", "224.0.0.0/3", "2000::/3", "fc00::/7", "fd00::/8", "fe80::/10", "ff00::/8"}

func (f *listFile) take(line listLine) {
	before := len(*f.rules)
	rule, err := f.rules.appendLine(line.text)
	added := (*f.rules)[before:]
	if err == nil && len(added) == 0 {
		return
	}
	var into *faults
	if err != nil {
		into = &f.bad
	} else {
		into, err = f.judge(line, rule, added)
	}
	if into != nil {
		into.add(line.number, err)
	}
	if into != nil && into != &f.wide {
		*f.rules = (*f.rules)[:before]
	}
}

// judge says which faults a valid line is one of, if any. rule is "" for a range.
func (f *listFile) judge(line listLine, rule string, added []netip.Prefix) (*faults, error) {
	widest := slices.MinFunc(added, func(a, b netip.Prefix) int { return a.Bits() - b.Bits() })
	written, _ := netip.ParsePrefix(inFull(rule)) // a range and "all" have no host bits
	hasHostBits, isShort := written != written.Masked(), isShortForm([]byte(rule))
	// Such a length is what is left of another when its last digit is lost.
	isVeryWide := widest.Bits() <= widest.Addr().BitLen()/10
	isRarity := f.lines > 1 && f.shortForms == 1 && line.isLast || f.lines > handWritten && f.shortForms < f.lines/10
	mayHaveLostDigit := isVeryWide && line.isUnended && line.text[0] != '{' && strings.Contains(rule, "/") && !slices.Contains(wellKnown, rule)

	var into *faults
	switch {
	case isVeryWide && hasHostBits && (f.published || widest.Addr().Is4()):
		into = &f.bad
	case mayHaveLostDigit, isShort && (line.isUnended || isRarity && f.published):
		into = &f.cut
	case isShort || hasHostBits:
		return &f.wide, fmt.Errorf("%q is taken to mean %s", text.Short(rule, 60), widest)
	case isVeryWide && rule == "" || widest.Bits() == 0 && f.lines > handWritten:
		return &f.wide, fmt.Errorf("%q takes in all of %s", text.Short(line.text, 80), widest)
	default:
		return nil, nil
	}
	return into, fmt.Errorf("%q looks cut off; if it means %s, write that, and end the line", text.Short(rule, 60), widest)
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

// readRuleFile skips a few bad lines of a published list. A lost deny rule costs little, and a lost allow rule shuts clients out.
func (c *Config) readRuleFile(path string, rules *[]netip.Prefix, published bool) error {
	const fewLines, fewInEach = 10, 20
	f, before := &listFile{path: path, rules: (*prefixes)(rules), published: published}, len(*rules)
	err := f.read()
	if err != nil {
		return err
	}
	if f.wide.count > 0 {
		c.Warnings = append(c.Warnings, f.wide.describe(path))
	}
	if f.cut.count > 0 {
		c.Warnings = append(c.Warnings, "lines are skipped: "+f.cut.describe(path))
	}
	switch bad := f.bad.count; {
	case bad == 0 && published && len(*rules) == before:
		c.Warnings = append(c.Warnings, path+" has no rule, as after a download that failed")
	case bad == 0:
	case !published:
		return errors.New(f.bad.describe(path))
	case bad > f.lines/2 || bad > max(fewLines, f.lines/fewInEach):
		return fmt.Errorf("%s; with %d of its %d lines bad, this is no list", f.bad.describe(path), bad, f.lines)
	default:
		c.Warnings = append(c.Warnings, "lines are skipped: "+f.bad.describe(path))
	}
	return nil
}
