package config

import (
	"errors"
	"fmt"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/pelletier/go-toml/v2/unstable"
	"github.com/spf13/pflag"

	"xdpntp/internal/text"
)

const (
	maxFileSize = 64 << 20
	// No path is longer than this.
	maxValueLen = 4096
)

// file is a TOML file being read into flags. It uses the parser, not the
// decoder, since that knows the line of every value.
type file struct {
	path     string
	parser   unstable.Parser
	settings *pflag.FlagSet
	lines    map[string]int
}

// readFile sets the flags from a file, and returns each key's line.
func readFile(path string, settings *pflag.FlagSet) (lines map[string]int, err error) {
	content, err := text.ReadFile(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	line, err := prepare(content)
	if err != nil {
		return nil, fmt.Errorf("%s:%d: %w", path, line, err)
	}
	f := &file{path: path, settings: settings, lines: make(map[string]int)}
	f.parser.Reset(content)
	for f.parser.NextExpression() {
		err = f.entry(f.parser.Expression())
		if err != nil {
			return nil, err
		}
	}
	if problem, ok := errors.AsType[*unstable.ParserError](f.parser.Error()); ok {
		at := f.parser.Range(problem.Highlight)
		return nil, f.errorAt(at, errors.New(explain(lineAround(content, int(at.Offset)), problem.Message)))
	}
	return f.lines, f.parser.Error()
}

func (f *file) line(at unstable.Range) int { return f.parser.Shape(at).Start.Line }

func (f *file) errorAt(at unstable.Range, err error) error {
	return fmt.Errorf("%s:%d: %w", f.path, f.line(at), err)
}

func (f *file) entry(node *unstable.Node) error {
	var (
		parts []string
		at    unstable.Range
	)
	for keys := node.Key(); keys.Next(); {
		parts, at = append(parts, string(keys.Node().Data)), keys.Node().Raw
	}
	key := text.Short(strings.Join(parts, "."), 60)
	setting := f.settings.Lookup(key)
	switch {
	case node.Kind != unstable.KeyValue:
		return f.errorAt(at, fmt.Errorf("there are no sections: remove [%s]", key))
	case setting == nil:
		return f.errorAt(at, fmt.Errorf("unknown key %q; %s", key, f.suggest(key)))
	case f.lines[key] != 0:
		return f.errorAt(at, fmt.Errorf("%s is already set on line %d; a list goes in brackets, as in [\"a\", \"b\"]", key, f.lines[key]))
	}
	f.lines[key] = f.line(at)

	values := []*unstable.Node{node.Value()}
	list, isList := setting.Value.(pflag.SliceValue)
	if isList && node.Value().Kind == unstable.Array {
		values = nil
		for items := node.Value().Children(); items.Next(); {
			values = append(values, items.Node())
		}
	}
	if isList {
		_ = list.Replace(nil) // which only takes the default away
	}
	for _, value := range values {
		set := setting.Value.Set
		if isList {
			set = list.Append
		}
		err := assign(key, setting.Value.Type(), set, value)
		if err != nil {
			if value.Raw.Length > 0 {
				at = value.Raw
			}
			return f.errorAt(at, fmt.Errorf("%s: %w", key, err))
		}
	}
	return nil
}

// assign checks a value against a flag's type, and sets it.
func assign(key, flagType string, set func(string) error, value *unstable.Node) error {
	data := string(value.Data)
	if len(data) > maxValueLen {
		return fmt.Errorf("%q is %d bytes long, and the limit is %d", text.Short(data, 40), len(data), maxValueLen)
	}
	wanted, fits := "text in double quotes", value.Kind == unstable.String
	switch flagType {
	case "bool":
		wanted, fits = "true or false", value.Kind == unstable.Bool
	case "int", "uint8", "uint16":
		wanted, fits = "a whole number within range", value.Kind == unstable.Integer
	case "float64":
		wanted, fits = "a number", value.Kind == unstable.Integer || value.Kind == unstable.Float
		data = strings.ReplaceAll(data, "_", "")
	case "duration":
		wanted = `a duration with its unit, in quotes, such as "90s", "1h" or "7d"`
	case "stringSlice":
		fits = fits || value.Kind == unstable.Integer && key == "nts-aeads"
	}
	if !fits {
		return fmt.Errorf("use %s, not the %s %q", wanted, strings.ToLower(value.Kind.String()), data)
	}
	err := set(data)
	if err != nil && !strings.HasPrefix(flagType, "string") {
		return fmt.Errorf("use %s, not %q", wanted, data)
	}
	return err
}

func (f *file) suggest(key string) string {
	key = strings.ToLower(strings.NewReplacer("_", "-", ".", "-").Replace(key[:min(len(key), 64)]))
	best, least := "", len(key)/3+2
	f.settings.VisitAll(func(setting *pflag.Flag) {
		if distance := levenshtein.ComputeDistance(key, setting.Name); distance < least {
			best, least = setting.Name, distance
		}
	})
	if best == "" {
		return "the keys are the flags of `xdpntp serve --help`"
	}
	return fmt.Sprintf("did you mean %q?", best)
}
