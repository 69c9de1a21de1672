package main

import (
	"cmp"
	"strings"

	"github.com/spf13/cobra"

	"xdpntp/internal/config"
	"xdpntp/loader"
)

func detachCommand() *cobra.Command {
	var all bool
	cmd := &cobra.Command{
		Use:   "detach -i INTERFACE [-i INTERFACE...]",
		Short: "Remove the XDP program and its pins",
		Long: `Remove the XDP program and its pins, so that requests reach the host again.
Other XDP programs are left alone. It is no error if there was nothing to remove.`,
		Example: "  xdpntp detach -i eth0\n  xdpntp detach --all",
		Args:    noArgs,
		RunE: withConfig(func(cmd *cobra.Command, c *config.Config) error {
			if all {
				c.Interfaces = nil
			} else if len(c.Interfaces) == 0 {
				return usageError(config.ErrNoInterface)
			}
			detached, err := loader.Detach(c.Interfaces, c.PinDir)
			for _, name := range detached {
				say(cmd, name+": detached")
			}
			if len(detached) == 0 && err == nil {
				say(cmd, "xdpntp was not attached to "+cmp.Or(strings.Join(c.Interfaces, " or "), "any interface"))
			}
			return err
		}),
	}
	config.AddFlags(cmd.Flags(), "interface", "pin-dir")
	cmd.Flags().BoolVar(&all, "all", false, "detach from every interface")
	return cmd
}
