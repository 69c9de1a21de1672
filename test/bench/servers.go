package main

import (
	"golang.org/x/sys/unix"

	"xdpntp/test/lab"
)

// server starts something that answers on a wire.
type server func(*bench, *lab.Wire)

func nothing(*bench, *lab.Wire) {}

func xdpntp(args ...string) server {
	return func(b *bench, w *lab.Wire) { b.pin(w.Serve(args...)) }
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
