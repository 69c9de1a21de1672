package chrony

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/protocol/client"
)

const commandPort = 323

// Conn is a connection to chronyd's command socket.
type Conn struct {
	conn    net.Conn
	timeout time.Duration
	ownPath string
}

// Dial connects to a Unix socket, if the address is a path, or else to HOST[:PORT].
func Dial(ctx context.Context, address string, timeout time.Duration) (*Conn, error) {
	if strings.HasPrefix(address, "/") {
		return dialUnix(address, timeout)
	}
	server, err := client.Resolve(ctx, "ip", address, commandPort)
	if err != nil {
		return nil, err
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(server))
	if err != nil {
		return nil, cause(err)
	}
	// Its correction is for its own machine's clock.
	if own := conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr(); !server.Addr().IsLoopback() && own.Unmap() != server.Addr() {
		conn.Close()
		return nil, errors.New("it is on another host; use ntp:HOST:PORT to follow one")
	}
	return &Conn{conn: conn, timeout: timeout}, nil
}

// dialUnix binds our end beside chronyd's: it replies by path, and its sandbox
// lets it write to that directory alone.
func dialUnix(path string, timeout time.Duration) (*Conn, error) {
	err := probe(path)
	if err != nil {
		return nil, cause(err)
	}
	dir := filepath.Dir(path)
	removeAbandoned(dir)
	own := filepath.Join(dir, fmt.Sprintf("xdpntp.%08x.sock", rand.Uint32()))
	conn, err := net.DialUnix("unixgram", &net.UnixAddr{Name: own}, &net.UnixAddr{Name: path})
	if err != nil {
		os.Remove(own)
		return nil, cause(err)
	}
	c := &Conn{conn: conn, timeout: timeout, ownPath: own}
	err = openToAll(own)
	if err != nil {
		c.Close()
		return nil, fmt.Errorf("letting chronyd write to %s: %w", own, err)
	}
	return c, nil
}

func probe(path string) error {
	conn, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Name: path})
	if err != nil {
		return err
	}
	return conn.Close()
}

// removeAbandoned deletes the sockets of xdpntp processes that were killed.
func removeAbandoned(dir string) {
	entries, _ := os.ReadDir(dir) // what cannot be listed cannot be tidied
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if strings.HasPrefix(entry.Name(), "xdpntp.") && entry.Type() == os.ModeSocket && errors.Is(probe(path), unix.ECONNREFUSED) {
			os.Remove(path)
		}
	}
}

// openToAll lets chronyd, which is not root, write to our socket. The directory is
// chronyd's, so the name may have been swapped for a link: it is not followed.
func openToAll(path string) error {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	err = unix.Fstat(fd, &stat)
	if err != nil {
		return err
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFSOCK || stat.Nlink != 1 {
		return unix.ENOTSOCK
	}
	return unix.Chmod(fmt.Sprintf("/proc/self/fd/%d", fd), 0o666)
}

// Close ends the connection and removes our socket.
func (c *Conn) Close() {
	c.conn.Close()
	if c.ownPath != "" {
		os.Remove(c.ownPath)
	}
}

// cause drops the addresses from an error: ours changes with every attempt.
func cause(err error) error {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return errors.New("no reply")
	}
	return err
}
