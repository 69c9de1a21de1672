package clock

import (
	"context"
	"errors"
	"strings"

	"xdpntp/internal/protocol/client"
	"xdpntp/internal/protocol/ntp"
)

// The values of --confirm-steps, beside a server's address.
const (
	ConfirmAuto = "auto"
	ConfirmOff  = "off"
)

// CheckConfirm says what is wrong with a value of --confirm-steps.
func CheckConfirm(value string) error {
	if value == "" || strings.ContainsAny(value, " /,") {
		return errors.New("use auto, off, or one server as HOST[:PORT]")
	}
	if value == "true" || value == "false" || value == "on" || value == "yes" || value == "no" {
		return errors.New("use auto or off; any other word is taken for a server's name")
	}
	return checkPort(value)
}

// listWitnesses returns the source's upstreams, with the servers that we may ask.
func (t *Tracker) listWitnesses(ctx context.Context) *upstreams {
	u := upstreamsOf(ctx, t.source)
	switch t.options.Confirm {
	case ConfirmAuto:
	case ConfirmOff, "":
		u.servers = nil
	default:
		u.servers = []string{t.options.Confirm}
	}
	return &u
}

// ask sends one query. A server on this host has the same clock, and proves nothing.
func ask(ctx context.Context, address string) *answer {
	ctx, cancel := context.WithTimeout(ctx, 2*answerTimeout)
	defer cancel()
	server, err := client.Resolve(ctx, "ip", address, ntp.Port)
	if err != nil {
		return &answer{address: address}
	}
	c, err := client.Dial(server, client.Options{Version: 4})
	if err != nil {
		return &answer{address: address}
	}
	defer c.Close()
	if c.Local() {
		return &answer{address: address}
	}
	m, err := c.Query(ctx, answerTimeout)
	if err != nil {
		return &answer{address: address}
	}
	if code := m.Reply.Kiss(); code != 0 {
		return &answer{address: address, kissed: true, refused: code != ntp.KissRate}
	}
	return &answer{address: address, offset: m.Offset(), delay: max(m.Delay(), 0), usable: m.Reply.Synchronised()}
}
