// Command demo shows xdpntp serving a client, in two private network namespaces.
package main

import (
	"fmt"
	"strings"

	"xdpntp/test/lab"
)

func main() {
	lab.Main(func(l *lab.Lab) {
		w := l.Wire()
		show := func(h *lab.Host, where string, argv ...string) {
			fmt.Printf("\n%s$ xdpntp %s\n%s", where, strings.Join(argv[1:], " "), h.MustRun(argv...))
		}
		fmt.Printf("Two private namespaces share a veth pair and one clock, so the true offset is 0.\n\n")
		daemon := w.Server.Start(lab.Binary(), "serve", "-i", w.Name, "--source", "local")
		daemon.WaitFor(lab.Ready)
		fmt.Printf("server$ xdpntp serve -i %s --source local &\n%s", w.Name, daemon.Output())

		for _, address := range w.Addresses() {
			show(w.Client, "client", lab.Binary(), "query", address.String(), "--count", "2", "--interval", "1ms")
			show(w.Client, "client", lab.Binary(), "query", address.String(), "--interleaved", "--count", "5", "--interval", "1ms")
		}
		show(w.Server, "server", lab.Binary(), "status")
		if code := daemon.Stop(); code != 0 {
			l.Must(fmt.Errorf("the daemon exited with code %d", code))
		}
		fmt.Println("\nThe daemon has stopped, and the namespaces end with this program.")
	})
}
