// Package ntpd asks a time daemon on this host for its servers: ntpd and NTPsec by
// control messages (mode 6, RFC 9327), and ntpd-rs by its observation socket.
package ntpd

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"xdpntp/internal/protocol/ntp"
)

// Source is a server or a reference clock that the time daemon reaches.
type Source struct {
	// Address is not valid for a reference clock.
	Address  netip.AddrPort
	Selected bool
	Poll     time.Duration
}

const (
	controlHeaderLen = 12
	controlVersion2  = 2<<3 | 6
	isResponse       = 0x80
	readStatus       = 1
	readVariables    = 2

	// These are in an association's status word.
	reachable      = 0x1000
	selectionShift = 8
	falseticker    = 1
	systemPeer     = 6

	maxAssociations = 32
)

// Peers asks by mode 6, and leaves out the falsetickers.
func Peers(ctx context.Context, daemon netip.AddrPort, timeout time.Duration) (sources []Source, err error) {
	conn, err := new(net.Dialer).DialContext(ctx, "udp", daemon.String())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	err = conn.SetDeadline(time.Now().Add(timeout))
	if err != nil {
		return nil, err
	}
	list, err := exchange(conn, readStatus, 0, "")
	for ; err == nil && len(list) >= 4 && len(sources) < maxAssociations; list = list[4:] {
		id, status := binary.BigEndian.Uint16(list), binary.BigEndian.Uint16(list[2:])
		selection := status >> selectionShift & 7
		if status&reachable == 0 || selection == falseticker {
			continue
		}
		var variables []byte
		variables, err = exchange(conn, readVariables, id, "srcadr,srcport,hpoll")
		source := parseVariables(string(variables))
		source.Selected = selection >= systemPeer
		if err == nil && !isLocalClock(source.Address.Addr()) {
			sources = append(sources, source)
		}
	}
	return sources, err
}

// isLocalClock knows the address of the driver that reads the system clock.
func isLocalClock(address netip.Addr) bool {
	return netip.MustParsePrefix("127.127.1.0/24").Contains(address)
}

var errRefused = errors.New("the time daemon refuses the control request")

// exchange returns the data in a response's first fragment.
func exchange(conn net.Conn, operation byte, association uint16, data string) ([]byte, error) {
	sequence := uint16(rand.Uint32())
	request := make([]byte, controlHeaderLen+(len(data)+3)&^3)
	request[0], request[1] = controlVersion2, operation
	binary.BigEndian.PutUint16(request[2:], sequence)
	binary.BigEndian.PutUint16(request[6:], association)
	binary.BigEndian.PutUint16(request[10:], uint16(len(data)))
	copy(request[controlHeaderLen:], data)
	_, err := conn.Write(request)
	if err != nil {
		return nil, err
	}
	for response := make([]byte, 1024); ; {
		n, err := conn.Read(response)
		if err != nil {
			return nil, err
		}
		offset, count := binary.BigEndian.Uint16(response[8:]), int(binary.BigEndian.Uint16(response[10:]))
		if n < controlHeaderLen || binary.BigEndian.Uint16(response[2:]) != sequence || offset != 0 {
			continue
		}
		const moreFragments = 0x20
		if response[1]&^moreFragments != isResponse|operation || controlHeaderLen+count > n {
			return nil, errRefused
		}
		return response[controlHeaderLen:][:count], nil
	}
}

// parseVariables reads name=value pairs with commas between them.
func parseVariables(text string) Source {
	values := make(map[string]string)
	for pair := range strings.SplitSeq(text, ",") {
		name, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
		values[name] = strings.Trim(value, `"[]`)
	}
	// What does not parse stays zero, and is not asked.
	address, _ := netip.ParseAddr(values["srcadr"])
	port, _ := strconv.ParseUint(values["srcport"], 10, 16)
	poll, _ := strconv.Atoi(values["hpoll"])
	return Source{Address: netip.AddrPortFrom(address, uint16(port)), Poll: ntp.PollInterval(poll)}
}
