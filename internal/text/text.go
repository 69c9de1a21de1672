// Package text reads text as people save it, and makes outside text safe to print.
package text

import (
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

// Line escapes whatever would move a terminal's cursor or start another line.
func Line(s string) string {
	var out strings.Builder
	for _, r := range strings.ToValidUTF8(s, "\uFFFD") {
		if unicode.IsPrint(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return out.String()
}

var plainWord = regexp.MustCompile(`^[\w.-]+$`)

// ShellWord makes a word, such as an interface's name, safe to paste into a shell.
func ShellWord(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

// Short cuts the middle out of text that is longer than most bytes.
func Short(s string, most int) string {
	if len(s) <= most {
		return s
	}
	return strings.ToValidUTF8(s[:most/2], "") + "…" + strings.ToValidUTF8(s[len(s)-most/2:], "")
}

// Wrap breaks text into lines of up to so many characters. The first starts with first, and the others with indent.
func Wrap(first, s, indent string, columns int) string {
	var out strings.Builder
	line, empty := []rune(first), true
	for field := range strings.FieldsSeq(s) {
		word := []rune(field)
		if !empty && len(line)+1+len(word) > columns {
			out.WriteString(string(line) + "\n")
			line, empty = []rune(indent), true
		}
		if !empty {
			line = append(line, ' ')
		}
		line, empty = append(line, word...), false
		for len(line) > columns {
			out.WriteString(string(line[:columns]) + "\n")
			line = append([]rune(indent), line[columns:]...)
		}
	}
	return out.String() + string(line) + "\n"
}
