// Package seeded makes property tests repeatable.
package seeded

import (
	"flag"
	"strconv"

	_ "pgregory.net/rapid" // defines the flags
)

// Checks fixes rapid's seed and sets how many cases it tries. Call it from
// TestMain; -rapid.seed and -rapid.checks on the command line still win.
func Checks(n int) {
	for name, value := range map[string]string{"rapid.seed": "9769", "rapid.checks": strconv.Itoa(n), "rapid.nofailfile": "true"} {
		err := flag.Set(name, value)
		if err != nil {
			panic(err)
		}
	}
}
