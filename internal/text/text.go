// Package text reads text as people save it, and makes outside text safe to print.
package text

import (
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
