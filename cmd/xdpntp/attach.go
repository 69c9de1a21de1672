package main

import (
	"fmt"
	"log/slog"
	"slices"

	"github.com/spf13/cobra"

	"xdpntp/internal/config"
	"xdpntp/internal/daemon"
	"xdpntp/internal/report/status"
	"xdpntp/loader"
)

func attachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "attach -i INTERFACE [-i INTERFACE...]",
		Short: "Attach and pin the XDP program, then exit",
		Long: `Attach the XDP program, pin it, publish the clock once and exit. The kernel then
answers by itself for --holdover, and after that passes requests to the host.

Run it again to renew the clock, the addresses and the rules, or to swap in a new
release's program. Either every interface is attached or none is.`,
		Example: "  xdpntp attach -i eth0",
		Args:    noArgs,
		RunE: withInterfaces(func(cmd *cobra.Command, c *config.Config) error {
			attachments, err := daemon.Attach(cmd.Context(), c, newLogger(cmd, slog.LevelWarn))
			if slices.ContainsFunc(attachments, func(a *loader.Attachment) bool { return !a.Busy }) {
				defer say(cmd, daemon.Audience(&c.Policy))
			}
			for _, a := range attachments {
				say(cmd, describeAttached(a))
				if a.Warning != "" {
					say(cmd, a.Name+": "+a.Warning)
				}
				a.Close()
			}
			return err
		}),
	}
	config.AddProgramFlags(cmd.Flags())
	return cmd
}

func describeAttached(a *loader.Attachment) string {
	what := fmt.Sprintf("attached in %s mode", a.Mode)
	if a.Existed {
		what = "already " + what
	}
	if a.ModeReason != "" {
		what += " (" + a.ModeReason + ")"
	}
	if a.Busy {
		return fmt.Sprintf("%s: %s; the running daemon keeps its settings, and the program stays when it exits", a.Name, what)
	}
	clock := status.DescribeClock(a.Maps.Clock())
	return fmt.Sprintf("%s: %s; %s", a.Name, what, clock.Text())
}
