package main

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"xdpntp/internal/clock/memo"
	"xdpntp/internal/config"
)

func trustCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trust",
		Short: "Say that the time is right, after a step of the clock",
		Long: `After the system clock is stepped behind the time daemon's back, xdpntp answers
"unsynchronised" until something shows that the new time is right. This says so.
Check first: clients will be told whatever the time daemon now says.

A running "serve" serves again once it has next read its source. With "attach" alone,
run that again. A later step is suspect as usual. A "serve" with no pins takes SIGUSR1 instead.`,
		Example: "  xdpntp trust",
		Args:    noArgs,
		RunE: withConfig(func(cmd *cobra.Command, c *config.Config) error {
			store, err := memo.Open(c.PinDir)
			if errors.Is(err, fs.ErrNotExist) {
				return fmt.Errorf("xdpntp keeps no clock in %s; give its --pin-dir, or send it SIGUSR1 if it has no pins", c.PinDir)
			}
			if err != nil {
				return fmt.Errorf("opening the pins in %s takes root: %w", c.PinDir, err)
			}
			defer store.Close()
			err = store.Trust()
			if err != nil {
				return err
			}
			say(cmd, "the time daemon's time is trusted as it is now")
			return nil
		}),
	}
	config.AddFlags(cmd.Flags(), "pin-dir")
	return cmd
}
