package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"xdpntp/internal/config"
	"xdpntp/internal/status"
)

func statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show each interface's mode, clock state and counters",
		Long: `Show each attached interface's mode, clock state, timestamp source and counters.
These are read from the kernel, with or without a daemon. The UDP socket's counters
come from the daemon, if one answers at --metrics.`,
		Example: "  xdpntp status\n  xdpntp status --json",
		Args:    noArgs,
		RunE: withConfig(func(cmd *cobra.Command, c *config.Config) error {
			report, err := status.Gather(cmd.Context(), c.PinDir, c.Metrics)
			if err != nil {
				return err
			}
			if !asJSON {
				_, err = fmt.Fprint(cmd.OutOrStdout(), report.Text())
				return err
			}
			return jsonOutput(cmd).Encode(report)
		}),
	}
	config.AddFlags(cmd.Flags(), "pin-dir", "metrics")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
