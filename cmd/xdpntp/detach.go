package main

import (
	"cmp"
	"fmt"
	"slices"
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
			if all && err == nil {
				err = checkNoneElsewhere(cmd, c.PinDir, done)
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

// checkNoneElsewhere fails if the pin directory had nothing, and xdpntp is attached all the same.
func checkNoneElsewhere(cmd *cobra.Command, pinDir string, done []loader.Withdrawal) error {
	others := slices.DeleteFunc(loader.Remaining(), func(name string) bool {
		return slices.ContainsFunc(done, func(w loader.Withdrawal) bool { return w.Name == name })
	})
	if len(others) == 0 {
		return nil
	}
	problem := fmt.Errorf("xdpntp is still attached to %s, with no pins in %s; give its --pin-dir, or stop it", strings.Join(others, " and "), pinDir)
	if len(done) == 0 {
		return problem
	}
	say(cmd, problem.Error())
	return nil
}
