// Command bench measures xdpntp beside chronyd, ntpd-rs and a bare reflector, in one run.
// docs/performance.md has the method.
//
// Every server gets X25519 in its handshakes, since not all have a post-quantum exchange.
//
//go:debug tlsmlkem=0
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/test/lab"
)

type bench struct {
	*lab.Lab
	// cpu is where load and servers run. This program keeps off it if it can.
	cpu int
	// other is another, if there is one.
	other  int
	rounds int
	// clients is how many NTS sessions take turns.
	clients int
	window  time.Duration
	only    *regexp.Regexp
	// release adds the last release's binary, and settingUpRelease is set while that is being started.
	release, settingUpRelease bool
}

func main() {
	var b bench
	flag.IntVar(&b.rounds, "rounds", 15, "measurements per row")
	flag.DurationVar(&b.window, "window", 300*time.Millisecond, "length of each measurement")
	flag.IntVar(&b.clients, "nts-clients", 10_000, "NTS clients, each with keys of its own")
	flag.BoolVar(&b.release, "release", false, "measure the last release beside this build")
	only := flag.String("only", "", "run only the rows and sections that match this `regexp`")
	flag.Parse()
	lab.Main(func(l *lab.Lab) {
		var err error
		b.Lab = l
		b.only, err = regexp.Compile(*only)
		l.Must(err)
		if b.rounds < 1 || b.rounds > 100 || b.window <= 0 || b.window > time.Minute {
			l.Must(errors.New("use 1 to 100 rounds, of up to a minute each"))
		}
		if b.clients < 1 || b.clients > 1<<16 {
			l.Must(errors.New("use 1 to 65536 NTS clients"))
		}
		b.chooseCPU()
		fmt.Println(b.machine())
		b.throughput()
		for _, section := range []struct {
			name string
			run  func()
		}{{"two cores", b.twoCores}, {"other traffic", b.otherTraffic}, {"host's TCP", b.hostTCP}, {"accuracy", b.accuracy}, {"open loop", b.openLoop}, {"idle", b.idle}, {"memory", b.memory}} {
			if b.only.MatchString(section.name) {
				section.run()
			}
		}
	})
}

func (b *bench) chooseCPU() {
	var allowed unix.CPUSet
	b.Must(unix.SchedGetaffinity(0, &allowed))
	for cpu := range len(allowed) * 64 {
		if allowed.IsSet(cpu) {
			b.other, b.cpu = b.cpu, cpu
		}
	}
	if allowed.Count() > 1 {
		allowed.Clear(b.cpu)
		b.Must(lab.Confine(os.Getpid(), &allowed))
	}
}

// pin confines a server to the benchmark's CPU.
func (b *bench) pin(p *lab.Process) *lab.Process {
	b.Must(lab.Confine(p.PID(), lab.OneCPU(b.cpu)))
	return p
}

func (b *bench) machine() string {
	var name unix.Utsname
	b.Must(unix.Uname(&name))
	info, err := os.ReadFile("/proc/cpuinfo")
	b.Must(err)
	model := unix.ByteSliceToString(name.Machine[:])
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		model = string(m[1])
	}
	chronyd := strings.Fields(b.Host().MustRun(b.Tool("sbin/chronyd"), "--version"))[3]
	return fmt.Sprintf("%s, Linux %s, chronyd %s. A veth pair is not a NIC: compare the rows, not the rates.",
		model, unix.ByteSliceToString(name.Release[:]), chronyd)
}

func table(title, header string, rows []string) {
	fmt.Printf("\n%s\n", title)
	out := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, row := range append([]string{header}, rows...) {
		fmt.Fprintln(out, "  "+row)
	}
	out.Flush()
}

// quantile returns the value that a fraction of the values are below.
func quantile[T float64 | time.Duration](values []T, fraction float64) T {
	sorted := slices.Sorted(slices.Values(values))
	return sorted[int(fraction*float64(len(sorted)-1)+0.5)]
}
