package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"xdpntp/internal/config"
	"xdpntp/internal/daemon"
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
		RunE: func(cmd *cobra.Command, args []string) error {
			if all {
				return detachAll(cmd, force)
			}
			return withConfig(func(cmd *cobra.Command, c *config.Config) error {
				if len(c.Interfaces) == 0 {
					return usageError(config.ErrNoInterface)
				}
				done, err := detach(cmd, c.Interfaces, c.PinDir, force)
				if len(done) == 0 && err == nil {
					say(cmd, "xdpntp was not attached to "+strings.Join(c.Interfaces, " or "))
				}
				return err
			})(cmd, args)
		},
	}
	config.AddFlags(cmd.Flags(), "interface", "pin-dir")
	cmd.Flags().BoolVar(&all, "all", false, "detach from every interface, or with --config from every one of that server's")
	cmd.Flags().BoolVar(&force, "force", false, "detach even if that harms a PTP clock that is in use")
	return cmd
}

// detach takes no names to mean all.
func detach(cmd *cobra.Command, names []string, pinDir string, force bool) (done []loader.Withdrawal, err error) {
	if force {
		var detached []string
		detached, err = loader.Detach(names, pinDir)
		for _, name := range detached {
			done = append(done, loader.Withdrawal{Name: name})
		}
	} else {
		done, err = loader.Withdraw(names, pinDir)
	}
	for _, w := range done {
		say(cmd, w.Name+": "+cmp.Or(w.Notice, "detached"))
	}
	return done, err
}

func detachAll(cmd *cobra.Command, force bool) error {
	c, problem := config.LoadLocation(cmd.Flags())
	var names []string
	if c.File != "" {
		var err error
		server := daemon.ServerOf(c)
		server.Unreadable = problem != nil
		names, err = server.Attached(c.PinDir, func(*loader.Attachment) bool { return true })
		if err != nil && len(c.Interfaces) == 0 {
			return err
		}
		if err != nil { // pins of another layout still give their names
			names = c.Interfaces
		}
		if len(names) == 0 && problem != nil {
			return usageError(problem)
		}
		if len(names) == 0 {
			say(cmd, "xdpntp was not attached to any interface of "+c.File)
			return loader.Sweep(c.PinDir)
		}
	}
	done, err := detach(cmd, names, c.PinDir, force)
	if err == nil && c.File == "" {
		err = checkNoneElsewhere(cmd, c.PinDir, done)
	}
	if len(done) == 0 && err == nil {
		say(cmd, "xdpntp was not attached to any interface")
	}
	return err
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
