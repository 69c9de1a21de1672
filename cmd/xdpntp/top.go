package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"xdpntp/internal/config"
	"xdpntp/internal/report/top"
	"xdpntp/loader"
)

func topCommand() *cobra.Command {
	var (
		interval     time.Duration
		count, limit int
		asJSON       bool
	)
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Show the busiest clients, live",
		Long: `Show the busiest clients, whom tcpdump and chronyc no longer see. Up to a few
thousand requests a second, each one counts. Beyond that the program samples them,
and a rate that rests on few samples is rough.

On a terminal it runs until q is pressed. Otherwise it reports once.`,
		Example: "  xdpntp top\n  xdpntp top --json --interval 10s",
		Args:    noArgs,
		RunE: withConfig(func(cmd *cobra.Command, c *config.Config) error {
			if interval <= 0 || interval > 10*time.Minute || count < 0 || limit < 1 {
				return usageError(errors.New("use an --interval of up to 10m, a --count of 0 or more, and a --limit of 1 or more"))
			}
			_, err := unix.IoctlGetTermios(unix.Stdout, unix.TCGETS)
			live := err == nil && !asJSON
			if !live && !cmd.Flags().Changed("count") {
				count = 1
			}
			attachments, err := loader.List(c.PinDir)
			if err == nil && len(attachments) == 0 {
				err = fmt.Errorf("not attached to any interface (looked in %s)", c.PinDir)
			}
			for _, a := range attachments {
				defer a.Close()
			}
			ctx := cmd.Context()
			if err == nil && live {
				var restore func()
				ctx, restore = untilQ(ctx)
				defer restore()
			}
			for i := 0; err == nil && (count == 0 || i < count) && ctx.Err() == nil; i++ {
				rows, _ := windowSize()
				shown := limit
				if live && !cmd.Flags().Changed("limit") {
					shown = max(rows, limit)
				}
				report := top.Watch(ctx, attachments[0].Maps, interval, shown)
				switch {
				case asJSON:
					err = json.NewEncoder(cmd.OutOrStdout()).Encode(report)
				case live:
					rows, columns := windowSize()
					_, err = fmt.Fprintln(cmd.OutOrStdout(), "\x1b[H\x1b[2J"+report.Text(max(rows-1, 0), columns))
				default:
					_, err = fmt.Fprintln(cmd.OutOrStdout(), report.Text(0, 0))
				}
			}
			return err
		}),
	}
	f := cmd.Flags()
	config.AddFlags(f, "pin-dir")
	f.DurationVar(&interval, "interval", 2*time.Second, "time that each report covers")
	f.IntVar(&count, "count", 0, "stop after `N` reports; 0 is never")
	f.IntVarP(&limit, "limit", "n", 20, "show `N` clients")
	f.BoolVar(&asJSON, "json", false, "print each report as a line of JSON")
	return cmd
}
