package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"xdpntp/internal/clock"
	"xdpntp/internal/protocol/nts"
)

// MaxRules is the most --allow and --deny prefixes together.
const MaxRules = 500_000

// maxAddresses is the most --address prefixes. The socket goes through them for each request.
const maxAddresses = 1024

// ErrNoInterface means that no interface was named.
var ErrNoInterface = errors.New("no interface given; name one with -i, as in -i eth0")

// NeedInterface fails if XDP is to be used and no interface is named.
func (c *Config) NeedInterface() error {
	if len(c.Interfaces) == 0 && c.XDPMode != ModeOff {
		return ErrNoInterface
	}
	return nil
}

// validate checks the settings without looking at the machine, and names the key at fault.
func (c *Config) validate() (key string, err error) {
	_, sourceErr := clock.ParseSpec(c.Source)
	_, aeadErr := nts.ParseAEADs(c.NTSAEADs)
	for _, check := range slices.Concat([]check{
		{"xdp-mode", oneOf(c.XDPMode, "auto", "native", "tc", "generic", ModeOff)},
		{"source", sourceErr},
		{"port", within(c.Port, 1, 65535)},
		{"ptp-port", unless(c.PTPPort != c.Port, "it is the NTP port too; PTP's is 319")},
		{"ptp-port", unless(c.PTPPort == 0 || c.XDPMode != ModeOff, "it needs the program, since a socket would take the port from ptp4l; use another xdp-mode")},
		{"address", unless(len(c.Addresses) <= maxAddresses, fmt.Sprintf("there are %d, and the limit is %d; use a prefix", len(c.Addresses), maxAddresses))},
		{"reply-path", oneOf(c.ReplyPath, ReplyByArrival, ReplyByRoute)},
		{"reply-path", unless(!c.ReplyByRoute || c.Timestamps != "hardware", "a routed reply has software timestamps; use timestamps = \"auto\"")},
		{"interleaved", oneOf(c.Interleaved, "auto", "xdp")},
		{"interleaved", unless(!c.XDPInterleaves || c.XDPMode != ModeOff && !c.ReplyByRoute, "XDP sends no reply with xdp-mode = \"off\" or reply-path = \"route\"; use auto")},
		{"dscp", within(c.DSCP, 0, 63)},
		{"confirm-steps", clock.CheckConfirm(c.ConfirmSteps)},
		{"socket-wait", within(c.SocketWait, 0, time.Hour)},
		{"holdover", within(c.Holdover, time.Second, 720*time.Hour)},
		{"interface", unless(!slices.Contains(c.Interfaces, ""), "a name is empty")},
		{"interface-wait", within(c.InterfaceWait, 0, 720*time.Hour)},
		{"pairs", within(c.Pairs, 1, 1<<27)},
		{"pin-dir", unless(c.PinDir != "", "give a directory on a BPF filesystem")},
		{"metrics", unless(!c.MetricsEnabled() || isListenAddress(c.Metrics), "use HOST:PORT, as in 127.0.0.1:9769, or off")},
		{"timestamps", oneOf(c.Timestamps, "auto", "hardware", "software")},
		{"timestamps", unless(c.Timestamps != "hardware" || c.XDPMode != ModeOff, "hardware needs XDP; the UDP socket has software timestamps")},
		{"rx-compensation", within(c.RXCompensation, -time.Millisecond, time.Millisecond)},
		{"tx-compensation", within(c.TXCompensation, -time.Millisecond, time.Millisecond)},
		{"peer", unless(!slices.ContainsFunc(c.Peers, isGroup), "a peer has a unicast address")},
		{"peer", unless(distinct(c.Peers), "an address is there twice")},
		{"peer-interval", within(c.PeerInterval, time.Second/128, 36*time.Hour)},
		{"broadcast-interval", within(c.BroadcastInterval, time.Second/128, 36*time.Hour)},
		{"broadcast-ttl", within(c.BroadcastTTL, 1, 255)},
		{"manycast", unless(!slices.ContainsFunc(c.Manycast, func(t Target) bool { return t.Address.Addr().Is6() && !isGroup(t) }), "use a multicast group or a broadcast address")},
		{"nts-cert", unless(len(c.NTSCerts) <= len(c.NTSKeys), "it needs nts-key too, one for each certificate")},
		{"nts-key", unless(len(c.NTSKeys) <= len(c.NTSCerts), "it needs nts-cert too, one for each key")},
		{"nts-aeads", aeadErr},
		{"nts-pool-tokens", unless(c.NTSPoolTokens == "" || len(c.NTSCerts) > 0, "it needs nts-cert too")},
		{"nts-connections", within(c.NTSLimits.Connections, 1, 16384)},
		{"nts-client-connections", within(c.NTSLimits.ClientConnections, 1, 16384)},
		{"nts-handshakes", within(c.NTSLimits.Handshakes, 1, 1_000_000)},
		{"nts-port", within(c.NTSPort, 1, 65535)},
		{"nts-ntp-server", unless(c.NTSNTPServer == "" || isHost(c.NTSNTPServer), "use a host's name in ASCII, or an address with no port, brackets or zone")},
		{"nts-rotate", within(c.NTSRotate, time.Second, 8760*time.Hour)},
		{"state-dir", unless(c.StateDir != "", "give a directory")},
	}, c.limitChecks()) {
		if check.err != nil {
			return check.key, check.err
		}
	}
	return "", nil
}

func isGroup(t Target) bool { return t.Address.Addr().IsMulticast() }

func distinct(targets []Target) bool {
	seen := make(map[netip.Addr]bool)
	for _, t := range targets {
		seen[t.Address.Addr()] = true
	}
	return len(seen) == len(targets)
}

type check struct {
	key string
	err error
}

func (c *Config) limitChecks() []check {
	// A bucket's clock goes round in 13 days.
	const longestRefill = 24 * 3600
	rulesKey := "deny"
	if len(c.Allow) > len(c.Deny) {
		rulesKey = "allow"
	}
	return []check{
		{rulesKey, unless(len(c.Allow)+len(c.Deny) <= MaxRules, fmt.Sprintf("there are %d rules, and the limit is %d", len(c.Allow)+len(c.Deny), MaxRules))},
		{"rate-limit", within(c.RateLimit, 0, 100_000)},
		{"rate-burst", within(c.RateBurst, 1, 1_000_000)},
		{"rate-limit", unless(c.RateLimit == 0 || float64(c.RateBurst)/c.RateLimit <= longestRefill, "at this rate a burst would take over a day to earn; raise it, or lower rate-burst")},
		{"rate-leak", within(c.RateLeak, 0, 1)},
		{"rate-leak-limit", unless(c.LeakLimit == 0 || c.LeakLimit >= 0.001 && c.LeakLimit <= 100_000, "use 0, or from 0.001 to 100000")},
		{"control-allow", unless(len(c.ControlAllow) <= maxAddresses, fmt.Sprintf("there are %d, and the limit is %d; use a prefix", len(c.ControlAllow), maxAddresses))},
		{"rate-kod", within(c.RateKiss, 0, 1)},
		{"rate-kod", unless(c.RateLeak+c.RateKiss <= 1+1e-9, fmt.Sprintf("it and rate-leak (%g) are fractions of the same excess, and must not add up to more than 1", c.RateLeak))},
		{"rate-prefix4", within(c.Prefix4, 1, 32)},
		{"rate-prefix6", within(c.Prefix6, 1, 128)},
		{"rate-clients", within(c.Clients, 1, 1<<27)},
		{"max-replies", unless(c.MaxReplies == 0 || c.MaxReplies >= 1 && c.MaxReplies <= 1e9, "use 0, or from 1 to 1e9")},
	}
}

func unless(ok bool, problem string) error {
	if ok {
		return nil
	}
	return errors.New(problem)
}

func within[T int | uint16 | float64 | time.Duration](value, least, most T) error {
	return unless(value >= least && value <= most, fmt.Sprintf("use a value from %v to %v, not %v", least, most, value))
}

func oneOf(value string, choices ...string) error {
	last := len(choices) - 1
	return unless(slices.Contains(choices, value), fmt.Sprintf("use %s or %s, not %q", strings.Join(choices[:last], ", "), choices[last], value))
}

func isListenAddress(address string) bool {
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	return err == nil
}

var hostName = regexp.MustCompile(`^([a-zA-Z0-9]([a-zA-Z0-9-]{0,61}[a-zA-Z0-9])?\.)*[a-zA-Z]([a-zA-Z0-9-]{0,61}[a-zA-Z0-9])?\.?$`)

// isHost follows RFC 8915 section 4.1.7.
func isHost(host string) bool {
	const longestName = 254
	address, err := netip.ParseAddr(host)
	if err == nil {
		return address.Zone() == "" && !address.IsUnspecified()
	}
	return len(host) <= longestName && hostName.MatchString(host)
}
