package main

import (
	"strings"

	"github.com/spf13/cobra"

	"xdpntp/internal/config"
	"xdpntp/loader"
)

func detachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "detach -i INTERFACE [-i INTERFACE...]",
		Short: "Remove the XDP program and its pins",
		Long: `Remove the XDP program and its pins, so that requests reach the host again.
Other XDP programs are left alone. It is no error if there was nothing to remove.`,
		Example: "  xdpntp detach -i eth0",
		Args:    noArgs,
		RunE: withInterfaces(func(cmd *cobra.Command, c *config.Config) error {
			detached, err := loader.Detach(c.Interfaces, c.PinDir)
			for _, name := range detached {
				say(cmd, name+": detached")
			}
			if len(detached) == 0 && err == nil {
				say(cmd, "xdpntp was not attached to "+strings.Join(c.Interfaces, " or "))
			}
			return err
		}),
	}
	config.AddFlags(cmd.Flags(), "interface", "pin-dir")
	return cmd
}
