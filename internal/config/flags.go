package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/pflag"
)

const fileFlag = "config"

// AddFlags gives a command --config and the named settings, or all if none is named.
func AddFlags(to *pflag.FlagSet, names ...string) {
	to.String(fileFlag, "", "read settings from this TOML `FILE`; flags override it")
	all := new(Config).flags()
	if len(names) == 0 {
		to.AddFlagSet(all)
	}
	for _, name := range names {
		to.AddFlag(all.Lookup(name))
	}
}

// AddProgramFlags is AddFlags for the settings that the XDP program needs.
func AddProgramFlags(to *pflag.FlagSet) {
	AddFlags(to, "interface")
	program := pflag.NewFlagSet("", pflag.ContinueOnError)
	new(Config).programFlags(program)
	to.AddFlagSet(program)
}

// Loader reads the settings afresh each time that it is called.
type Loader func() (*Config, error)

// NewLoader takes the settings from a command's parsed flags, over those of the
// file that they name, over the defaults.
func NewLoader(command *pflag.FlagSet) Loader {
	path, err := command.GetString(fileFlag)
	// The daemon may change its folder.
	folder, _ := os.Getwd() // else paths stay as they are
	return func() (*Config, error) {
		if err != nil {
			return nil, err
		}
		return load(folder, path, command)
	}
}

// resolve makes a path absolute, taking a relative one to start in a folder.
func resolve(folder, path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(folder, path)
}

func load(folder, path string, command *pflag.FlagSet) (c *Config, err error) {
	path = resolve(folder, path)
	c = &Config{File: path}
	settings := c.flags()
	lines := map[string]int{}
	if path != "" {
		if lines, err = readFile(path, settings); err != nil {
			return nil, err
		}
	}
	command.Visit(func(given *pflag.Flag) {
		setting := settings.Lookup(given.Name)
		if setting == nil {
			return
		}
		delete(lines, given.Name)
		if list, ok := given.Value.(pflag.SliceValue); ok {
			err = errors.Join(err, setting.Value.(pflag.SliceValue).Replace(list.GetSlice()))
		} else {
			err = errors.Join(err, setting.Value.Set(given.Value.String()))
		}
	})
	if err != nil {
		return nil, err
	}
	for key, value := range map[string]*string{"keys": &c.Keys, "nts-cert": &c.NTSCert, "nts-key": &c.NTSKey, "state-dir": &c.StateDir, "pin-dir": &c.PinDir} {
		if lines[key] != 0 {
			*value = resolve(filepath.Dir(path), *value)
		}
		*value = resolve(folder, *value)
	}
	c.ReplyByRoute = c.ReplyPath == ReplyByRoute
	c.XDPInterleaves = c.Interleaved == "xdp"
	key, err := c.validate()
	switch line := lines[key]; {
	case err == nil:
		return c, nil
	case line != 0:
		return nil, fmt.Errorf("%s:%d: %s: %w", path, line, key, err)
	}
	return nil, fmt.Errorf("--%s: %w", key, err)
}
