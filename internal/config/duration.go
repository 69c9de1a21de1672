package config

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

// duration is a flag that takes Go's units, and the longer ones that systemd has.
type duration time.Duration

// DurationVar defines such a flag.
func DurationVar(f *pflag.FlagSet, d *time.Duration, name string, value time.Duration, usage string) {
	*d = value
	f.Var((*duration)(d), name, usage)
}

func (d *duration) Type() string { return "duration" }

func (d *duration) String() string { return time.Duration(*d).String() }

var (
	term      = regexp.MustCompile(`([\d.]+) *([a-zµ]+) *`)
	inSeconds = map[string]float64{
		"sec": 1, "second": 1, "min": 60, "minute": 60, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400, "w": 604800, "week": 604800,
	}
)

func (d *duration) Set(text string) error {
	plain := term.ReplaceAllStringFunc(text, func(one string) string {
		parts := term.FindStringSubmatch(one)
		count, err := strconv.ParseFloat(parts[1], 64)
		unit := inSeconds[strings.TrimSuffix(parts[2], "s")]
		if err != nil || unit == 0 || parts[2] == "ds" {
			return parts[1] + parts[2]
		}
		return strconv.FormatFloat(count*unit, 'f', -1, 64) + "s"
	})
	value, err := time.ParseDuration(plain)
	if err == nil {
		*d = duration(value)
	}
	return err
}
