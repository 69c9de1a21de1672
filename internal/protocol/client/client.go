// Package client asks NTP servers for the time, with kernel timestamps.
package client

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/host/sock"
	"xdpntp/internal/protocol/keys"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/protocol/nts"
	"xdpntp/internal/protocol/ptp"
)

// Why an exchange fails.
var (
	// ErrTimeout means that no valid reply came in time.
	ErrTimeout = errors.New("no reply")
	// ErrAuthentication means that the server refused ours, or that its own was wrong.
	ErrAuthentication = errors.New("authentication failed")
)

// Options says how to ask.
type Options struct {
	Version     uint8
	Negotiate   bool
	Timescale   ntp.Timescale
	Interleaved bool
	SecondSet   bool
	// At most one of these is set.
	Key *keys.Key
	NTS *nts.Session
	// PTP, if not nil, carries each request.
	PTP *ptp.Wrapper
	// Source, if it is valid, is what to send from.
	Source netip.AddrPort
}

// Measurement is the result of one exchange.
type Measurement struct {
	ntp.Sample
	From        netip.AddrPort
	Reply       ntp.Header
	Interleaved bool
}

// Client is an association with one server.
type Client struct {
	endpoint
	server      netip.AddrPort
	options     Options
	association ntp.Association
	// discovering means that server is a group, and the first to answer becomes the server.
	discovering bool
}

// Dial makes an association. It sends nothing.
func Dial(server netip.AddrPort, options Options) (*Client, error) {
	c, err := Discover(server, options)
	if err != nil {
		return nil, err
	}
	err = c.connect(server)
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Discover is Dial for manycast (RFC 4330 section 5): it asks a group or a
// broadcast address until a server answers, and from then on that server.
func Discover(group netip.AddrPort, options Options) (*Client, error) {
	e, err := newEndpoint(group.Addr())
	if err != nil {
		return nil, err
	}
	if options.Source.IsValid() {
		err = e.bind(options.Source)
	}
	if err != nil {
		e.Close()
		return nil, err
	}
	return &Client{endpoint: e, server: group, options: options, discovering: true, association: ntp.Association{
		Version: options.Version, Negotiate: options.Negotiate, Timescale: options.Timescale,
		Interleaved: options.Interleaved, SecondSet: options.SecondSet,
	}}, nil
}

func (c *Client) connect(server netip.AddrPort) error {
	to, err := sock.Sockaddr(server)
	if err == nil {
		err = unix.Connect(c.fd, to)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", server, err)
	}
	c.server, c.discovering = server, false
	return nil
}

// Local reports whether the server is on this host.
func (c *Client) Local() bool {
	ours, err := unix.Getsockname(c.fd)
	return err == nil && (c.server.Addr().IsLoopback() || sock.Addr(ours) == c.server.Addr().WithZone(""))
}

func (c *Client) send() (err error) {
	header := c.association.Request()
	request := header.Append(nil)
	if header.Version == 5 {
		request = ntp.AppendDraft(request)
	}
	switch {
	case c.options.Key != nil:
		request = c.options.Key.Sign(request, header.Version)
	case c.options.NTS != nil:
		request, err = c.options.NTS.Sign(request)
		if err != nil {
			return err
		}
	}
	if c.options.PTP != nil {
		c.options.PTP.Sequence++
		request = c.options.PTP.Append(nil, request)
	}
	if c.discovering {
		return sock.SendTo(c.fd, request, c.server, 0, 1, unix.SOF_TIMESTAMPING_TX_SOFTWARE)
	}
	_, err = unix.Write(c.fd, request)
	return err
}

// Query makes one exchange.
func (c *Client) Query(ctx context.Context, timeout time.Duration) (m Measurement, err error) {
	start := time.Now()
	sent := start
	err = c.send()
	if err != nil {
		return m, err
	}
	// A forged reply must not end the wait for the real one.
	var refusal error
	err = c.await(ctx, timeout, func(a arrival) (ok bool) {
		sent = c.firstSentAfter(start, sent)
		if c.options.PTP != nil {
			a.data = new(ptp.Wrapper).Unwrap(a.data)
		}
		var reply ntp.Packet
		fault := parse(&reply, a.data)
		if fault != ntp.NoFault {
			return false
		}
		if _, ok := c.association.Answers(&reply.Header); !ok {
			return false
		}
		refusal = c.verify(&reply)
		if refusal != nil {
			return reply.IsNAK()
		}
		m.From, m.Reply = a.from, reply.Header
		m.Sample, m.Interleaved, ok = c.association.Accept(&m.Reply, ntp.FromTime(sent), ntp.FromTime(a.came))
		return ok
	})
	switch {
	case refusal != nil:
		return m, refusal
	case err == nil && c.discovering:
		err = c.connect(m.From)
	}
	return m, err
}

func (c *Client) verify(reply *ntp.Packet) error {
	switch {
	case c.options.NTS != nil:
		err := c.options.NTS.Verify(reply)
		if err != nil {
			return fmt.Errorf("%w: %w", ErrAuthentication, err)
		}
	case c.options.Key == nil:
	case reply.IsNAK():
		return fmt.Errorf("%w: the server does not accept key %d", ErrAuthentication, c.options.Key.ID)
	case !c.options.Key.Verify(reply):
		return fmt.Errorf("%w: the reply lacks the MAC of key %d", ErrAuthentication, c.options.Key.ID)
	}
	return nil
}

func parse(p *ntp.Packet, data []byte) ntp.Fault {
	if len(data) < ntp.HeaderLen {
		return ntp.Malformed
	}
	return p.Parse(data)
}
