package config

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"
)

func loadText(t testing.TB, content string, args ...string) (*Config, error) {
	path := filepath.Join(t.TempDir(), "x.toml")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	AddFlags(flags)
	if err := flags.Parse(append(args, "--config", path)); err != nil {
		t.Fatal(err)
	}
	c, err := NewLoader(flags)()
	if c != nil {
		c.File = ""
	}
	return c, err
}

const sample = `# Zürich
interface = ["eth0", 'eth1']
holdover = "90m"
"rate-limit" = 0.125 # one in eight seconds
rate-burst = 1_000
max-replies = 50000
socket = false
allow = "::ffff:198.18.0.9/112"
deny = [
  "198.18.0.1",
  "2001:db8::/32",
]
`

func TestFileAndFlagsSayTheSame(t *testing.T) {
	fromFile, err := loadText(t, sample)
	if err != nil {
		t.Fatal(err)
	}
	fromFlags, err := loadText(t, "", strings.Fields(`-i eth0 -i eth1 --holdover 1h30m --rate-limit 0.125 --rate-burst 1000
		--max-replies 5e4 --socket=false --allow 198.18.0.0/16 --deny 198.18.0.1/32 --deny 2001:db8::/32`)...)
	if err != nil || !reflect.DeepEqual(fromFile, fromFlags) {
		t.Errorf("the file gives\n%+v, and the flags\n%+v: %v", fromFile, fromFlags, err)
	}
	if fromFile.Holdover != 90*time.Minute || fromFile.Allow[0] != netip.MustParsePrefix("198.18.0.0/16") || fromFile.RateLeak != 0.25 {
		t.Errorf("%+v", fromFile)
	}
	c, err := loadText(t, sample, "-i", "eth2", "--rate-limit", "0")
	if err != nil || fmt.Sprint(c.Interfaces) != "[eth2]" || c.RateLimit != 0 || c.RateBurst != 1000 {
		t.Errorf("flags do not override the file: %+v, %v", c, err)
	}
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	want, _ := loadText(t, sample)
	crlf := strings.ReplaceAll(sample, "\n", "\r\n")
	variants := []string{"\uFEFF" + sample, crlf, strings.ReplaceAll(sample, "\n", "\r"), strings.TrimSpace(sample)}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(crlf)
			variants = append(variants, encoded)
		}
	}
	for _, content := range variants {
		if got, err := loadText(t, content); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: %+v, %v", content[:16], got, err)
		}
	}
}

var mistakes = map[string]string{
	"\n\nrate_limit = 1":                           `x.toml:3: unknown key "rate_limit"; did you mean "rate-limit"?`,
	"interfaces = []":                              `did you mean "interface"?`,
	"holdovr = \"1h\"":                             `did you mean "holdover"?`,
	"colour = 1":                                   "the keys are the flags",
	"config = \"other.toml\"":                      "unknown key",
	"[limits]\nrate-limit = 1":                     "x.toml:1: there are no sections",
	"port = 1\nport = 2":                           "x.toml:2: port is already set on line 1",
	"\nholdover = 1h":                              "x.toml:2: ",
	"holdover = 3600":                              `x.toml:1: holdover: use a duration with its unit`,
	"holdover = \"1 moon\"":                        `not "1 moon"`,
	"port = \"123\"":                               "use a whole number",
	"port = 70000":                                 "within range",
	"rate-limit = 0,5":                             "x.toml:1: ",
	"#\nrate-limit = nan":                          "x.toml:2: rate-limit: use a value from 0",
	"rate-leak = 0.9\nrate-kod = 0.5":              "x.toml:2: rate-kod: it and rate-leak",
	"socket = \"no\"":                              "use true or false",
	"deny = [\n\"10.0.0.0/8\",\n\"10.0.0.0.0/8\"]": `x.toml:3: deny: "10.0.0.0.0/8" is not an address`,
	"deny = [\"fe80::1%eth0\"]":                    "is not an address",
	"deny = [[]]":                                  "use text in double quotes",
	"source = [\"auto\"]":                          "use text in double quotes",
	"\nsource = \"gps\"":                           "x.toml:2: source: use auto",
	"deny = [\n\"10.0.0.0/8\"":                     "x.toml:2: ",
	"\xff\xfe\x00\x00p\x00\x00\x00":                "UTF-32",
}

func TestMistakesAreNamedByLine(t *testing.T) {
	for content, want := range mistakes {
		if _, err := loadText(t, content); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", content, err, want)
		}
	}
}

func TestRuleLimit(t *testing.T) {
	rules := func(n int) string { return "deny = [" + strings.Repeat("\"198.18.0.0/24\",\n", n) + "]" }
	if c, err := loadText(t, rules(MaxRules)); err != nil || len(c.Deny) != MaxRules {
		t.Error(err)
	}
	if _, err := loadText(t, rules(MaxRules+1)); err == nil || !strings.Contains(err.Error(), "the limit is 500000") {
		t.Error(err)
	}
}

func TestTheReferenceHasEveryKey(t *testing.T) {
	page, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	new(Config).flags().VisitAll(func(f *pflag.Flag) {
		if !strings.Contains(string(page), "| `"+f.Name+"` |") {
			t.Errorf("docs/configuration.md has no row for `%s`", f.Name)
		}
	})
}

func FuzzFile(f *testing.F) {
	f.Add(sample)
	for content := range mistakes {
		f.Add(content)
	}
	f.Fuzz(func(t *testing.T, content string) {
		if c, err := loadText(t, content); err == nil && c.Compile() == nil {
			t.Error("a valid file gives no policy")
		}
	})
}
