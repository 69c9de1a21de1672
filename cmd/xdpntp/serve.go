package main

import (
	"log/slog"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"xdpntp/internal/config"
	"xdpntp/internal/daemon"
)

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve -i INTERFACE [-i INTERFACE...]",
		Short: "Run the server",
		Long: `Run the server: XDP answers basic requests, and one worker per queue answers
interleaved ones. The UDP port is opened too, if no other daemon has it.

A program that "xdpntp attach" pinned is adopted, and stays when the daemon exits.
Otherwise the daemon attaches its own, and takes it away again.

Every flag is also a key of the --config file, which SIGHUP reads again.`,
		Example: `  xdpntp serve -i eth0
  xdpntp serve -i eth0 -i eth1 --rate-limit 1
  xdpntp serve --config /etc/xdpntp/xdpntp.toml
  xdpntp serve --xdp-mode off --port 1123 --source local`,
		Args: noArgs,
		RunE: withInterfaces(func(cmd *cobra.Command, c *config.Config) error {
			signal.Ignore(syscall.SIGPIPE) // the log's reader may go
			cmd.SetErr(newLogQueue(cmd.ErrOrStderr()))
			return daemon.Serve(cmd.Context(), c, config.NewLoader(cmd.Flags()), newLogger(cmd, slog.LevelInfo))
		}),
	}
	config.AddFlags(cmd.Flags())
	return cmd
}
