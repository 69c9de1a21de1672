package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

// twoCores compares with the rival on two cores, which is two chronyd on one port. It also shows whether
// two queues get in each other's way: a shared cache line would make a row scale worse than the reflector does.
func (b *bench) twoCores() {
	if b.other == b.cpu {
		return
	}
	const rival = "two chronyd on one port, basic"
	chosen := []string{reflector, "basic", "rules and limits"}
	all := slices.DeleteFunc(rows(), func(r *row) bool { return !slices.Contains(chosen, r.name) })
	all = slices.Insert(all, 1, &row{name: rival, server: twoChronyd})
	for _, r := range all {
		r.shape.Split = true
		b.setUp(r, lab.Connect(b.Host(), b.Host(), 0, max(b.cpu, b.other)+1))
	}
	onOne := make(map[*row][]float64)
	for range b.rounds {
		for _, r := range all {
			onOne[r] = append(onOne[r], b.measure(r, b.cpu))
			r.rates = append(r.rates, b.measure(r, b.other, b.cpu))
		}
	}
	var lines []string
	for _, r := range all {
		rate, gain := quantile(r.rates, 0.5), ""
		if r.name != rival { // whose second process has the other core either way
			gain = fmt.Sprintf("%.2f ×", rate/quantile(onOne[r], 0.5))
		}
		lines = append(lines, fmt.Sprintf("%s\t%.2f M\t%.1f ×\t%s\t%d", r.name, rate/1e6, rate/quantile(all[1].rates, 0.5), gain, r.bad+r.lost))
	}
	table("Two queues on two cores", "server\treplies/s\tto two chronyd\tto one of its own queues\tbad or lost", lines)
}

func twoChronyd(b *bench, w *lab.Wire) *lab.Process {
	second := chronyd("trixie", "cmdport 0")(b, w)
	b.Must(lab.Confine(second.PID(), lab.OneCPU(b.other)))
	return chronyd("trixie", "cmdport 0")(b, w)
}

// otherTraffic runs the attached program, and one that only passes, on packets that are not NTP.
func (b *bench) otherTraffic() {
	const xdpPass, repeat = 2, 5_000_000
	w := b.Wire()
	w.Serve()
	ours, err := ebpf.NewProgramFromID(ebpf.ProgramID(expect.ProgramID(w.Server, w.Name)))
	b.Must(err)
	defer ours.Close()
	bare, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, License: "MIT", Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()}})
	b.Must(err)
	defer bare.Close()
	// The test runner takes milliseconds to start a program that is attached nowhere.
	w.Client.Do(func() error {
		attached, err := link.AttachXDP(link.XDPOptions{Program: bare, Interface: w.Client.Link(w.Name).Attrs().Index})
		b.Cleanup(func() { attached.Close() })
		return err
	})

	p := w.Packet(w.Server4, make([]byte, 64))
	udp, tcp := p.Frame(), p.Frame()
	udp[p.UDPOffset()+3]++ // to port 124
	tcp[p.IPOffset()+9] = unix.IPPROTO_TCP
	cost := func(program *ebpf.Program, frame []byte) float64 {
		var costs []float64
		for range b.rounds {
			start := time.Now()
			_, _, err := program.Benchmark(frame, repeat, nil)
			b.Must(err)
			costs = append(costs, float64(time.Since(start))/repeat)
		}
		return quantile(costs, 0.5)
	}
	fmt.Printf("\nAdded to a packet that is not NTP, beyond a program that only passes: %.1f ns for TCP, %.1f ns for other UDP\n",
		cost(ours, tcp)-cost(bare, tcp), cost(ours, udp)-cost(bare, udp))
}
