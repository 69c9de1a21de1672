package main

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"xdpntp/test/lab"
)

// server starts something that answers on a wire.
type server func(*bench, *lab.Wire)

func nothing(*bench, *lab.Wire) {}

func xdpntp(args ...string) server {
	return func(b *bench, w *lab.Wire) {
		serve := w.Serve
		if b.settingUpRelease {
			serve = w.ServeLastRelease
		}
		b.pin(serve(args...))
	}
}

// withManyRules denies the upper half of each client's /64, so that every search ends elsewhere.
func withManyRules(b *bench, w *lab.Wire) {
	var rules strings.Builder
	for n := range 100_000 {
		fmt.Fprintf(&rules, "\"2001:db8:%x:%x:8000::/65\",", 0x8000+n>>16, n&0xffff)
	}
	xdpntp("--config", b.File("rules.toml", "deny = ["+rules.String()+"]"))(b, w)
}

// chronyd is given what it needs to do its best: memory for every client, and
// socket buffers that hold all the requests in flight.
func chronyd(directives ...string) server {
	return func(b *bench, w *lab.Wire) {
		c := w.Server.Reference(append([]string{"clientloglimit 268435456"}, directives...)...)
		b.pin(c.Process)
		process, err := unix.PidfdOpen(c.PID(), 0)
		b.Must(err)
		defer unix.Close(process)
		for theirs := range 32 {
			if fd, err := unix.PidfdGetfd(process, theirs, 0); err == nil {
				_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20) // not all are sockets
				unix.Close(fd)
			}
		}
	}
}
