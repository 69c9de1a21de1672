package hostaddr

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
)

// Services is the text in which the kernel lists IPVS's virtual services, less their real servers.
// Nothing announces a change to them.
type Services string

// ReadServices returns none if the kernel has no IPVS.
func ReadServices() (Services, error) {
	content, err := os.ReadFile("/proc/thread-self/net/ip_vs")
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		return "", nil
	}
	var lines []string
	for line := range strings.Lines(string(content)) {
		words := strings.Fields(line)
		if len(words) >= 2 && slices.Contains([]string{"UDP", "TCP", "SCTP"}, words[0]) {
			lines = append(lines, words[0]+" "+words[1]+"\n")
		}
	}
	return Services(strings.Join(lines, "")), err
}

// Services returns those that the snapshot has.
func (h *Host) Services() Services { return h.services }

// parseService reads "UDP C6120001:007B" or "UDP [2001:0db8:…:0001]:007B". The address is not valid if it is neither.
func parseService(line string) (protocol string, service netip.AddrPort) {
	protocol, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
	colon := max(strings.LastIndexByte(rest, ':'), 0)
	port, _ := strconv.ParseUint(strings.TrimPrefix(rest[colon:], ":"), 16, 16)
	digits, _ := hex.DecodeString(strings.NewReplacer("[", "", "]", "", ":", "").Replace(rest[:colon]))
	addr, _ := netip.AddrFromSlice(digits)
	return protocol, netip.AddrPortFrom(addr, uint16(port))
}

// Balanced returns the addresses that the host has only to pass their traffic on: those where IPVS takes a UDP port,
// and those that are on a dummy device for any of its services, as kube-proxy's are.
func (h *Host) Balanced(port uint16) map[netip.Addr]bool {
	balanced, hasService := make(map[netip.Addr]bool), make(map[netip.Addr]bool)
	for line := range strings.Lines(string(h.services)) {
		protocol, service := parseService(line)
		hasService[service.Addr()] = true
		if protocol == "UDP" && (service.Port() == port || service.Port() == 0) {
			balanced[service.Addr()] = true
		}
	}
	for _, a := range h.addresses {
		if a.Owner.Type() == "dummy" && hasService[a.Addr()] || a.Owner.Attrs().Name == "kube-ipvs0" {
			balanced[a.Addr()] = true
		}
	}
	return balanced
}
