package config

import (
	"bytes"
	"fmt"
	"regexp"
	"unicode/utf8"
)

// The parser takes some sixty bytes for each item, and a stack frame for each open bracket.
const (
	maxItems    = MaxRules + 100_000
	maxBrackets = 1000
)

// prepare blanks the comments, which may be in any encoding, and refuses a file
// that would take the parser too much memory.
func prepare(content []byte) (line int, err error) {
	items, brackets := 0, 0
	for at := 0; at < len(content); at++ {
		switch content[at] {
		case '#':
			for ; at < len(content) && content[at] != '\n'; at++ {
				content[at] = ' '
			}
		case '"', '\'':
			at = endOfString(content, at)
		case '[', '{':
			brackets++
		case ',', '.':
			items++
		}
		if items > maxItems || brackets > maxBrackets {
			return 1 + bytes.Count(content[:at], []byte("\n")), fmt.Errorf("there are too many items or brackets; the limit is %d rules", MaxRules)
		}
	}
	return 0, nil
}

// endOfString returns where the string that starts at a quote has its last byte.
func endOfString(content []byte, start int) int {
	quote := content[start : start+1]
	if start+2 < len(content) && content[start+1] == quote[0] && content[start+2] == quote[0] {
		quote = content[start : start+3]
	}
	at := start + len(quote)
	for ; at < len(content) && !bytes.HasPrefix(content[at:], quote); at++ {
		if content[at] == '\\' && quote[0] == '"' {
			at++
		} else if content[at] == '\n' && len(quote) == 1 {
			return at
		}
	}
	// Up to two quotes before the closing three are part of the text.
	for len(quote) == 3 && at+3 < len(content) && content[at+3] == quote[0] {
		at++
	}
	return min(at+len(quote), len(content)) - 1
}

var usualMistakes = []struct {
	pattern *regexp.Regexp
	advice  string
}{
	{regexp.MustCompile(`=\s*[-+]?\d+,\d+\s*$`), "write a number with a decimal point and no comma, as in 0.5 or 10000"},
	{regexp.MustCompile(`(?i)^\s*(ntpv5|socket|persist|zero-copy|drop-control)\s*=|=\s*(true|false|yes|no)\s*$`), "write true or false, in lower case"},
	{regexp.MustCompile(`[“”‘’]`), "use plain double quotes, not curly ones"},
}

// explain says what is wrong with a line that the parser refuses.
func explain(line []byte, parserSays string) string {
	if !utf8.Valid(line) {
		return "this line is not UTF-8; save the file in that encoding"
	}
	for _, mistake := range usualMistakes {
		if mistake.pattern.Match(line[:min(len(line), 1000)]) {
			return mistake.advice
		}
	}
	return parserSays + ` (text, addresses and durations go in plain double quotes, as in holdover = "1h")`
}

func lineAround(content []byte, at int) []byte {
	start := bytes.LastIndexByte(content[:min(at, len(content))], '\n') + 1
	line, _, _ := bytes.Cut(content[start:], []byte("\n"))
	return line
}
