// Command xdpntp is an NTP server that answers from XDP.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"xdpntp/internal/config"
	"xdpntp/internal/report/build"
	"xdpntp/internal/text"
)

// Exit codes.
const (
	exitFailure = 1
	exitUsage   = 2
	// exitNo is a question's answer: not healthy, or not served.
	exitNo = 3
)

// exitError is an error with its own exit code.
type exitError struct {
	error
	code int
}

func usageError(err error) error {
	if err == nil {
		return nil
	}
	return exitError{err, exitUsage}
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	cmd, err := rootCommand().ExecuteContextC(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(cmd.ErrOrStderr(), "xdpntp:", text.Line(text.Short(err.Error(), 2000)))
	}
	if log, isQueued := cmd.ErrOrStderr().(*logQueue); isQueued {
		log.flush()
	}
	if exit, ok := errors.AsType[exitError](err); ok {
		os.Exit(exit.code)
	}
	if err != nil {
		os.Exit(exitFailure)
	}
}

// buildCommands are there only in a build that makes part of a release.
var buildCommands []*cobra.Command

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "xdpntp",
		Short: "An NTP server that answers from XDP",
		Long: `xdpntp answers NTP clients from the network driver. It stands in front of the
host's chronyd or ntpd, serves that daemon's time, and never touches the clock.`,
		Version:           build.Version,
		DisableAutoGenTag: true,
		SilenceUsage:      true,
		SilenceErrors:     true,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			hint := "see `xdpntp --help`"
			if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
				hint = fmt.Sprintf("did you mean %q?", similar[0])
			}
			return usageError(fmt.Errorf("unknown command %q; %s", args[0], hint))
		},
		SuggestionsMinimumDistance: 2,
		RunE:                       func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return usageError(fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath()))
	})
	root.AddCommand(serveCommand(), attachCommand(), detachCommand(), statusCommand(), checkCommand(), topCommand(), accessCommand(), trustCommand(), validateCommand(), queryCommand(), versionCommand())
	root.AddCommand(buildCommands...)
	return root
}

func noArgs(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		return usageError(fmt.Errorf("unexpected argument %q; see `%s --help`", args[0], cmd.CommandPath()))
	}
	return nil
}

// withConfig gives a command the settings that its flags and their file come to.
func withConfig(run func(*cobra.Command, *config.Config) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, _ []string) error {
		c, err := config.NewLoader(cmd.Flags())()
		if err != nil {
			return usageError(err)
		}
		return run(cmd, c)
	}
}

// withInterfaces is withConfig for a command that needs some.
func withInterfaces(run func(*cobra.Command, *config.Config) error) func(*cobra.Command, []string) error {
	return withConfig(func(cmd *cobra.Command, c *config.Config) error {
		err := c.NeedInterface()
		if err != nil {
			return usageError(err)
		}
		return run(cmd, c)
	})
}

func newLogger(cmd *cobra.Command, level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
}

// say prints a line that may hold outside text.
func say(cmd *cobra.Command, line string) { fmt.Fprintln(cmd.OutOrStdout(), text.Line(line)) }

func jsonOutput(cmd *cobra.Command) *json.Encoder {
	out := json.NewEncoder(cmd.OutOrStdout())
	out.SetIndent("", "  ")
	return out
}
