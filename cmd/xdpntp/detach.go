package main

import (
	"cmp"
	"strings"

	"github.com/spf13/cobra"

	"xdpntp/internal/config"
	"xdpntp/loader"
)

func detachCommand() *cobra.Command {
	var all, force bool
	cmd := &cobra.Command{
		Use:   "detach -i INTERFACE [-i INTERFACE...]",
		Short: "Remove the XDP program and its pins",
		Long: `Remove the XDP program and its pins, so that requests reach the host again.
Other XDP programs are left alone. It is no error if there was nothing to remove.

On some drivers a detach in native mode steps or removes the NIC's PTP clock. While
that clock is in use, the program stays attached and passes every packet instead.`,
		Example: "  xdpntp detach -i eth0\n  xdpntp detach --all",
		Args:    noArgs,
		RunE: withConfig(func(cmd *cobra.Command, c *config.Config) error {
			if all {
				c.Interfaces = nil
			} else if len(c.Interfaces) == 0 {
				return usageError(config.ErrNoInterface)
			}
			done, err := detach(c, force)
			for _, w := range done {
				say(cmd, w.Name+": "+cmp.Or(w.Notice, "detached"))
			}
			if len(done) == 0 && err == nil {
				say(cmd, "xdpntp was not attached to "+cmp.Or(strings.Join(c.Interfaces, " or "), "any interface"))
			}
			return err
		}),
	}
	config.AddFlags(cmd.Flags(), "interface", "pin-dir")
	cmd.Flags().BoolVar(&all, "all", false, "detach from every interface")
	cmd.Flags().BoolVar(&force, "force", false, "detach even if that harms a PTP clock that is in use")
	return cmd
}

func detach(c *config.Config, force bool) (done []loader.Withdrawal, err error) {
	if !force {
		return loader.Withdraw(c.Interfaces, c.PinDir)
	}
	detached, err := loader.Detach(c.Interfaces, c.PinDir)
	for _, name := range detached {
		done = append(done, loader.Withdrawal{Name: name})
	}
	return done, err
}
