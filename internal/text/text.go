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
