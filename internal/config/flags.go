package config

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"xdpntp/internal/text"
)

const fileFlag, defaultFlag = "config", "default"

// AddFlags gives a command --config and the named settings, or all if none is named.
func AddFlags(to *pflag.FlagSet, names ...string) {
	to.String(fileFlag, "", "read settings from this TOML `FILE`; flags override it")
	all := new(Config).flags()
	if len(names) == 0 {
		to.AddFlagSet(all)
		to.StringArray(defaultFlag, nil, "give a setting another default, as `KEY=VALUE`, which the file and the flags override; repeat for several")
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
	// The daemon may change its directory.
	directory, _ := os.Getwd() // else paths stay as they are
	return func() (*Config, error) {
		if err != nil {
			return nil, err
		}
		c, err := load(directory, path, command)
		if err != nil {
			return nil, shortened{err}
		}
		return c, nil
	}
}

// shortened keeps a long value from filling the screen.
type shortened struct{ error }

func (e shortened) Error() string { return text.Short(e.error.Error(), 600) }

func (e shortened) Unwrap() error { return e.error }

// paths returns the settings that name files, by key. It drops empty names from lists.
func (c *Config) paths() map[string][]*string {
	paths := map[string][]*string{"keys": {&c.Keys}, "nts-pool-tokens": {&c.NTSPoolTokens}, "state-dir": {&c.StateDir}, "pin-dir": {&c.PinDir}}
	for key, list := range map[string]*[]string{"nts-cert": &c.NTSCerts, "nts-key": &c.NTSKeys, "allow-file": &c.AllowFiles, "deny-file": &c.DenyFiles} {
		*list = slices.DeleteFunc(slices.Clone(*list), func(path string) bool { return path == "" })
		for i := range *list {
			paths[key] = append(paths[key], &(*list)[i])
		}
	}
	return paths
}

// Files returns those that a reload reads.
func (c *Config) Files() []string {
	all := slices.Concat([]string{c.File, c.Keys, c.NTSPoolTokens}, c.NTSCerts, c.NTSKeys, c.AllowFiles, c.DenyFiles)
	return slices.DeleteFunc(all, func(path string) bool { return path == "" })
}

// resolve makes a path absolute, taking a relative one to start in a directory.
func resolve(directory, path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(directory, path)
}

func setDefaults(settings, command *pflag.FlagSet) error {
	defaults, _ := command.GetStringArray(defaultFlag) // not every command has the flag
	for _, pair := range defaults {
		key, value, _ := strings.Cut(pair, "=")
		setting := settings.Lookup(key)
		if setting == nil {
			return fmt.Errorf("--default: there is no setting %q; use KEY=VALUE", key)
		}
		err := setting.Value.Set(value)
		if err != nil {
			return fmt.Errorf("--default %s: %w", key, err)
		}
	}
	return nil
}

// LoadLocation reads only the interfaces and the pin directory, and of a file that is broken only as much as can
// be read. A server must be stoppable whatever has become of its files. problem is what was in the way.
func LoadLocation(command *pflag.FlagSet) (c *Config, problem error) {
	path, _ := command.GetString(fileFlag) // AddFlags has defined it
	directory, _ := os.Getwd()             // else paths stay as they are
	c = &Config{File: resolve(directory, path)}
	settings := c.flags()
	if path != "" {
		_, problem = readFile(c.File, settings)
		c.PinDir = resolve(filepath.Dir(c.File), c.PinDir)
	}
	if command.Changed("pin-dir") {
		c.PinDir = resolve(directory, command.Lookup("pin-dir").Value.String())
	}
	return c, problem
}

func load(directory, path string, command *pflag.FlagSet) (c *Config, err error) {
	path = resolve(directory, path)
	c = &Config{File: path}
	settings := c.flags()
	err = setDefaults(settings, command)
	if err != nil {
		return nil, err
	}
	lines := map[string]int{}
	if path != "" {
		lines, err = readFile(path, settings)
		if err != nil {
			return nil, err
		}
	}
	command.Visit(func(given *pflag.Flag) {
		setting := settings.Lookup(given.Name)
		if setting == nil {
			return
		}
		line, inFile := lines[given.Name], setting.Value
		delete(lines, given.Name)
		_, isList := inFile.(pflag.SliceValue)
		if line != 0 && !isList && inFile.String() != given.Value.String() {
			c.Overridden = append(c.Overridden, fmt.Sprintf("%s:%d: %s has no effect, since --%s is given too", path, line, given.Name, given.Name))
		}
		if list, ok := given.Value.(pflag.SliceValue); ok {
			err = errors.Join(err, setting.Value.(pflag.SliceValue).Replace(list.GetSlice()))
		} else {
			err = errors.Join(err, setting.Value.Set(given.Value.String()))
		}
	})
	if err != nil {
		return nil, err
	}
	for key, paths := range c.paths() {
		for _, value := range paths {
			if lines[key] != 0 {
				*value = resolve(filepath.Dir(path), *value)
			}
			*value = resolve(directory, *value)
		}
	}
	c.ReplyByRoute = c.ReplyPath == ReplyByRoute
	c.XDPInterleaves = c.Interleaved == "xdp"
	for i, prefix := range c.Addresses {
		if prefix.Addr().IsUnspecified() && prefix.IsSingleIP() { // as when a socket is bound to it
			c.Addresses[i] = netip.PrefixFrom(prefix.Addr(), 0)
		}
	}
	key, err := c.readRuleFiles()
	if err == nil {
		key, err = c.validate()
	}
	switch line := lines[key]; {
	case err == nil:
		c.Warnings = append(c.Warnings, c.doubts()...)
		return c, nil
	case line != 0:
		return nil, fmt.Errorf("%s:%d: %s: %w", path, line, key, err)
	}
	return nil, fmt.Errorf("--%s: %w", key, err)
}
