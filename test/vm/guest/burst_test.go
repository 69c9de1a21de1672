//go:build vm

package guest_test

import (
	"errors"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"xdpntp/internal/host/sock"
	"xdpntp/internal/protocol/ntp"
	"xdpntp/test/lab"
)

// burster is many interleaved clients that ask at the same moment.
type burster struct {
	*lab.Lab
	clients []burstClient
	inbox   *sock.Inbox
	round   ntp.Timestamp
}

type burstClient struct {
	fd int
	// These are of its last reply: the server's receive time, and when it came.
	received, came ntp.Timestamp
}

// burstReply is what a reply says of its client's reply before.
type burstReply struct {
	interleaved bool
	// held is how long the server had that request, and flight how long the reply then took.
	held, flight time.Duration
}

// newBurster spreads the clients over some addresses, and so over the server's queues.
func newBurster(w *lab.Wire, clients int) *burster {
	const addresses = 16
	source := func(n int) netip.Addr { return netip.AddrFrom4([4]byte{198, 18, 0, byte(100 + n%addresses)}) }
	b := &burster{Lab: w.Client.Lab, inbox: sock.NewInbox(1, ntp.HeaderLen)}
	for n := range addresses {
		address := &netlink.Addr{IPNet: netlink.NewIPNet(source(n).AsSlice())}
		b.Must(w.Client.Netlink.AddrReplace(w.Client.Link(w.Name), address))
	}
	w.Client.Do(func() error {
		for n := range clients {
			fd, err := sock.UDP(w.Server4)
			if err != nil {
				return err
			}
			b.Cleanup(func() { unix.Close(fd) })
			b.clients = append(b.clients, burstClient{fd: fd})
			err = errors.Join(unix.Bind(fd, &unix.SockaddrInet4{Addr: source(n).As4()}),
				unix.Connect(fd, &unix.SockaddrInet4{Addr: w.Server4.As4(), Port: ntp.Port}))
			if err != nil {
				return err
			}
		}
		return nil
	})
	return b
}

// ask sends a burst, and returns the replies. It waits until the server is done
// before it reads any, so as not to take the guest's one CPU from it.
func (b *burster) ask() (replies []burstReply) {
	b.round += 2
	for _, c := range b.clients {
		request := ntp.Header{Version: 4, Mode: ntp.ModeClient, Origin: c.received, Receive: b.round, Transmit: b.round + 1}
		_, err := unix.Write(c.fd, request.Append(nil))
		b.Must(err)
	}
	time.Sleep(300 * time.Millisecond)
	for i := range b.clients {
		c := &b.clients[i]
		reply, came := b.receive(c.fd)
		replies = append(replies, burstReply{
			interleaved: reply.Origin == b.round, held: reply.Transmit.Sub(c.received), flight: c.came.Sub(reply.Transmit),
		})
		c.received, c.came = reply.Receive, came
	}
	return replies
}

func (b *burster) receive(fd int) (reply ntp.Header, came ntp.Timestamp) {
	b.Eventually(func() error {
		messages := b.inbox.Receive(fd)
		if len(messages) == 0 {
			return unix.EAGAIN
		}
		reply.Decode(messages[0].Data())
		came = ntp.FromTime(time.Unix(0, messages[0].Control().Software))
		return nil
	})
	return reply, came
}
