package clock

import (
	"context"
	"errors"
	"net/netip"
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

// witnessAddress returns whom to ask, or "".
func (t *Tracker) witnessAddress() string {
	w := &t.machine.witness
	switch {
	case t.options.Confirm == ConfirmOff, t.options.Confirm == "", w.refuses.IsValid() && w.refuses == w.upstream:
		return ""
	case t.options.Confirm != ConfirmAuto:
		return t.options.Confirm
	case !w.upstream.IsGlobalUnicast():
		return ""
	}
	return netip.AddrPortFrom(w.upstream, ntp.Port).String()
}

// ask sends one query. A server on this host has the same clock, and proves nothing.
func ask(ctx context.Context, address string) *answer {
	ctx, cancel := context.WithTimeout(ctx, 2*answerTimeout)
	defer cancel()
	server, err := client.Resolve(ctx, "ip", address, ntp.Port)
	if err != nil {
		return new(answer)
	}
	c, err := client.Dial(server, client.Options{Version: 4})
	if err != nil {
		return new(answer)
	}
	defer c.Close()
	if c.Local() {
		return new(answer)
	}
	m, err := c.Query(ctx, answerTimeout)
	if err != nil {
		return new(answer)
	}
	if code := m.Reply.Kiss(); code != 0 {
		return &answer{kissed: true, refused: code != ntp.KissRate}
	}
	return &answer{offset: m.Offset(), delay: max(m.Delay(), 0), usable: m.Reply.Synchronised()}
}
