package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"xdpntp/internal/config"
	"xdpntp/internal/daemon"
)

func serveCommand() *cobra.Command {
	var c config.Config
	cmd := &cobra.Command{
		Use:   "serve -i INTERFACE [-i INTERFACE...]",
		Short: "Run the server",
		Long: `Run the server: XDP answers basic requests, and one worker per queue answers
interleaved ones. The UDP port is opened too, if no other daemon has it.

A program that "xdpntp attach" pinned is adopted, and stays when the daemon exits.
Otherwise the daemon attaches its own, and takes it away again.`,
		Example: `  xdpntp serve -i eth0
  xdpntp serve -i eth0 -i eth1 --source chrony
  xdpntp serve --xdp-mode off --port 1123 --source local`,
		Args: noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := c.Validate(); err != nil {
				return usageError(err)
			}
			return daemon.Serve(cmd.Context(), &c, newLogger(cmd, slog.LevelInfo))
		},
	}
	c.ServeFlags(cmd.Flags())
	return cmd
}
