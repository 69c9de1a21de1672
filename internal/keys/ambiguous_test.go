package keys

import (
	"slices"
	"strings"
	"testing"
)

func TestKeysThatChronydWouldReadOtherwiseAreListed(t *testing.T) {
	f, _, err := parse(strings.ReplaceAll("1 SHA1 K\n2 SHA1 HEX:K\n3 SHA1 ASCII:K\n4 K\n5 MD5 abcd\n6 SHA1 K 192.0.2.1\n", "K", strings.Repeat("ab", 20)))
	if err != nil || !slices.Equal(f.Ambiguous, []int{1, 4, 6}) {
		t.Errorf("%+v, %v", f, err)
	}
}
