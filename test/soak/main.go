// Command soak sends a daemon mixed and malformed traffic for a long time, and
// checks that its memory stays flat and that its counters add up.
package main

import (
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"syscall"
	"time"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/report/status"
	"xdpntp/test/lab"
)

func main() {
	length := flag.Duration("time", 10*time.Minute, "how long to send")
	flag.Parse()
	lab.Main(func(l *lab.Lab) { soak(l.Wire(), *length) })
}

func soak(w *lab.Wire, length time.Duration) {
	w.PinNeighbours()
	// The client's own stack must send nothing, so that every packet is one of ours.
	w.Client.Sysctl("ipv6/conf/"+w.Name+"/disable_ipv6", "1")
	w.Client.RemoveAddress(w.Name, w.Client4.String()+"/24")
	daemon := w.Serve("--deny", "198.19.0.0/20", "--rate-limit", "2", "--rate-kod", "0.25")
	time.Sleep(2 * time.Second)
	before := accounted(w)
	g := generator{random: rand.New(rand.NewPCG(9769, 5905)), templates: [2]lab.Packet{w.Packet(w.Server4, nil), w.Packet(w.Server6, nil)}}
	tap := w.Client.Tap(w.Name, false)

	const stages = 10
	var (
		sent   uint64
		memory []int64
	)
	for stage := 1; stage <= stages; stage++ {
		for end := time.Now().Add(length / stages); time.Now().Before(end); time.Sleep(200 * time.Microsecond) {
			for range 64 {
				if tap.Send(g.frame()) == nil { // else the veth's ring was full
					sent++
				}
			}
		}
		daemon.Signal(syscall.SIGHUP)
		daemon.WaitForCount("msg=reloaded", stage)
		w.Server.Get("/metrics")
		process, maps := daemon.Memory()
		memory = append(memory, process+maps)
		fmt.Printf("%8s  %11d packets  %5.1f MiB\n", length/stages*time.Duration(stage), sent, float64(process+maps)/(1<<20))
	}

	w.Server.Eventually(func() error {
		i := w.Server.Status().Interfaces[0]
		if got := accounted(w) - before; got != sent || fates(&i.AFXDP) != i.XDP.Events["redirected"] {
			return fmt.Errorf("%d packets were sent and %d counted: %+v", sent, got, i)
		}
		return nil
	})
	fmt.Print(w.Server.MustRun(w.Server.Xdpntp("status")...))
	const noise = 8 << 20 // the collector's
	if grown := memory[stages-1] - memory[2]; grown > noise {
		w.Server.Must(fmt.Errorf("memory grew by %d bytes", grown))
	}
	fmt.Printf("All %d packets were counted once, and memory stayed flat.\n", sent)
}

func fates(c *status.Counters) uint64 {
	total := c.Responses.Basic.Total() + c.Responses.Interleaved.Total()
	for _, counts := range []map[string]uint64{c.Passed, c.Dropped} {
		for _, n := range counts {
			total += n
		}
	}
	return total
}

func accounted(w *lab.Wire) uint64 {
	i := w.Server.Status().Interfaces[0]
	return fates(&i.XDP) + fates(&i.AFXDP)
}

type generator struct {
	random    *rand.Rand
	templates [2]lab.Packet
}

// frame makes requests of every kind from many sources, and damages some.
func (g *generator) frame() []byte {
	r := g.random
	p := g.templates[r.IntN(2)]
	source := p.From.Addr().AsSlice()
	client := uint16(r.Uint32() >> (16 + r.IntN(16))) // a few are very busy
	if p.From.Addr().Is4() {
		source[1] = 19
		binary.BigEndian.PutUint16(source[2:], client+0x0ff0)
	} else {
		binary.BigEndian.PutUint16(source[4:], client+1)
	}
	from, _ := netip.AddrFromSlice(source)
	p.From = netip.AddrPortFrom(from, uint16(r.Uint32()))

	request := ntp.Header{Version: uint8(1 + r.IntN(5)), Mode: ntp.ModeClient, Origin: ntp.Timestamp(r.IntN(2)), Transmit: ntp.Timestamp(r.Uint64())}
	if r.IntN(8) == 0 {
		request.Version, request.Mode = uint8(r.IntN(8)), ntp.Mode(r.IntN(8))
	}
	p.Payload = request.Append(nil)
	if request.Version == 5 {
		p.Payload = append(p.Payload, "\xf5\xff\x00\x1bdraft-ietf-ntp-ntpv5-09\x00"...)
	}
	for r.IntN(8) == 0 {
		size := 4 + 4*r.IntN(12)
		p.Payload = binary.BigEndian.AppendUint32(p.Payload, uint32(0xf500+r.IntN(12))<<16|uint32(size))
		p.Payload = append(p.Payload, make([]byte, size-4)...)
	}
	frame := p.Frame()
	for r.IntN(5) == 0 {
		// The addresses stay, so that nothing is ever sent to any but the lab's.
		if at := r.IntN(len(frame)); at < p.UDPOffset()-2*len(source) || at >= p.UDPOffset() {
			frame[at] = byte(r.Uint32())
		}
	}
	if r.IntN(20) == 0 {
		frame = frame[:18+r.IntN(len(frame)-18)]
	}
	return frame
}
