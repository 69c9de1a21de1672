package udp

import (
	"os"
	"testing"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/maps"
	"xdpntp/test/lab"
	"xdpntp/userspace/internal/servingtest"
)

func TestMain(m *testing.M) {
	lab.Isolate()
	os.Exit(m.Run())
}

func TestSocketDoesNotAllocate(t *testing.T) {
	w, s := lab.New(t).Wire(), servingtest.Synchronised()
	var socket *Socket
	w.Server.Do(func() (err error) {
		socket, err = Listen(s, ntp.Port)
		return err
	})
	defer socket.Close()
	loop := socket.newLoop(socket.fds[0], maps.NewShared(maps.Sizes{}))
	servingtest.CheckNoAllocations(t, w, &socket.counters, func() bool { return loop.serveBatch() > 0 })
}
