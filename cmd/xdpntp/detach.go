package main

import (
	"strings"

	"github.com/spf13/cobra"

	"xdpntp/internal/config"
	"xdpntp/loader"
)

func detachCommand() *cobra.Command {
	var (
		names  []string
		pinDir string
	)
	cmd := &cobra.Command{
		Use:   "detach -i INTERFACE [-i INTERFACE...]",
		Short: "Remove the XDP program and its pins",
		Long: `Remove the XDP program and its pins, so that requests reach the host again.
Other XDP programs are left alone. It is no error if there was nothing to remove.`,
		Example: "  xdpntp detach -i eth0",
		Args:    noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if len(names) == 0 {
				return usageError(config.ErrNoInterface)
			}
			detached, err := loader.Detach(names, pinDir)
			for _, name := range detached {
				say(cmd, name+": detached")
			}
			if len(detached) == 0 && err == nil {
				say(cmd, "xdpntp was not attached to "+strings.Join(names, " or "))
			}
			return err
		},
	}
	config.InterfaceFlag(cmd.Flags(), &names)
	config.PinDirFlag(cmd.Flags(), &pinDir)
	return cmd
}
