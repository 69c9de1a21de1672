// Package config holds the daemon's settings, and the flags that set them.
package config

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/pflag"

	"xdpntp/internal/clock"
	"xdpntp/internal/ntp"
	"xdpntp/loader"
	"xdpntp/userspace"
)

// ModeOff is the --xdp-mode that uses no BPF at all.
const ModeOff = "off"

// DefaultMetrics is where the HTTP server listens unless told otherwise.
const DefaultMetrics = "127.0.0.1:9769"

// Config is every setting of `serve`. `attach` takes those that XDP uses.
type Config struct {
	Interfaces  []string
	XDPMode     string
	PinDir      string
	Port        uint16
	Source      string
	Holdover    time.Duration
	DropControl bool
	Pairs       int

	Metrics                        string
	Socket                         bool
	Timestamps                     string
	ZeroCopy                       bool
	RXCompensation, TXCompensation time.Duration
}

// AttachFlags defines the flags of `attach`, and sets their defaults.
func (c *Config) AttachFlags(f *pflag.FlagSet) {
	InterfaceFlag(f, &c.Interfaces)
	PinDirFlag(f, &c.PinDir)
	f.StringVar(&c.XDPMode, "xdp-mode", string(loader.Auto), "`MODE` of XDP: auto, native, generic, or off to serve from the UDP socket alone")
	f.Uint16Var(&c.Port, "port", ntp.Port, "UDP `PORT` to serve")
	f.StringVar(&c.Source, "source", "auto", "`SOURCE` of time: auto, chrony[:ADDR], ntp:HOST:PORT, kernel or local[:STRATUM]")
	f.DurationVar(&c.Holdover, "holdover", time.Hour, "how long to serve without hearing from the source")
	f.BoolVar(&c.DropControl, "drop-control", false, "drop modes 6 and 7 (ntpq, ntpdc) instead of passing them to the host")
	f.IntVar(&c.Pairs, "pairs", 1<<21, "room for `N` interleaved timestamp pairs, of 8 bytes each")
}

// ServeFlags defines the flags of `serve`, and sets their defaults.
func (c *Config) ServeFlags(f *pflag.FlagSet) {
	c.AttachFlags(f)
	f.StringVar(&c.Metrics, "metrics", DefaultMetrics, "`ADDR` to serve /metrics, /healthz and /status on, or off")
	f.BoolVar(&c.Socket, "socket", true, "open the UDP port if it is free; --socket=false leaves it for a daemon that starts later")
	f.StringVar(&c.Timestamps, "timestamps", string(userspace.Auto), "`KIND` of timestamps: auto, hardware or software")
	f.BoolVar(&c.ZeroCopy, "zero-copy", true, "use AF_XDP's zero-copy mode where it gives hardware transmit timestamps")
	f.DurationVar(&c.RXCompensation, "rx-compensation", 0, "delay from the wire to a hardware receive timestamp")
	f.DurationVar(&c.TXCompensation, "tx-compensation", 0, "delay from a hardware transmit timestamp to the wire")
}

// InterfaceFlag defines --interface.
func InterfaceFlag(f *pflag.FlagSet, names *[]string) {
	f.StringSliceVarP(names, "interface", "i", nil, "network interface `NAME`; repeat for several")
}

// PinDirFlag defines --pin-dir.
func PinDirFlag(f *pflag.FlagSet, dir *string) {
	f.StringVar(dir, "pin-dir", loader.DefaultPinDir, "`FOLDER` on a BPF filesystem for the program's pins")
}

// ErrNoInterface means that no interface was named.
var ErrNoInterface = errors.New("no interface given; name one with -i, as in -i eth0")

// Validate checks the settings without looking at the machine.
func (c *Config) Validate() error {
	const maxHoldover, maxPairs = 30 * 24 * time.Hour, 1 << 28
	_, sourceErr := clock.ParseSpec(c.Source)
	switch {
	case !slices.Contains([]string{string(loader.Auto), string(loader.Native), string(loader.Generic), ModeOff}, c.XDPMode):
		return fmt.Errorf("--xdp-mode: use auto, native, generic or off, not %q", c.XDPMode)
	case sourceErr != nil:
		return fmt.Errorf("--source: %w", sourceErr)
	case c.Port == 0:
		return errors.New("--port: use a number from 1 to 65535")
	case c.Holdover < time.Second || c.Holdover > maxHoldover:
		return fmt.Errorf("--holdover: use a duration from 1s to 720h, not %s", c.Holdover)
	case c.Pairs < 1 || c.Pairs > maxPairs:
		return fmt.Errorf("--pairs: use a number from 1 to %d, not %d", maxPairs, c.Pairs)
	case !slices.Contains([]userspace.Timestamps{"", userspace.Auto, userspace.Hardware, userspace.Software}, userspace.Timestamps(c.Timestamps)):
		return fmt.Errorf("--timestamps: use auto, hardware or software, not %q", c.Timestamps)
	case c.Timestamps == string(userspace.Hardware) && c.XDPMode == ModeOff:
		return errors.New("--timestamps hardware needs XDP; the UDP socket has software timestamps")
	case max(c.RXCompensation.Abs(), c.TXCompensation.Abs()) > time.Millisecond:
		return errors.New("--rx-compensation and --tx-compensation: use a duration from -1ms to 1ms, such as 300ns")
	case c.PinDir == "":
		return errors.New("--pin-dir: give a folder on a BPF filesystem")
	case c.MetricsEnabled() && !isListenAddress(c.Metrics):
		return fmt.Errorf("--metrics: use HOST:PORT, as in %s, or off, not %q", DefaultMetrics, c.Metrics)
	case len(c.Interfaces) == 0 && c.XDPMode != ModeOff:
		return ErrNoInterface
	}
	return nil
}

// MetricsEnabled reports whether there is to be an HTTP server.
func (c *Config) MetricsEnabled() bool { return c.Metrics != "" && c.Metrics != "off" }

func isListenAddress(address string) bool {
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	return err == nil
}
