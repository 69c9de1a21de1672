package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"xdpntp/internal/bpf"
)

// The Makefile reads the next line, for the packages.
const version = "0.1.0"

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  noArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			say(cmd, fmt.Sprintf("xdpntp %s (%s%s %s/%s, map layout %d)", version, commit(), runtime.Version(), runtime.GOOS, runtime.GOARCH, bpf.LayoutVersion))
		},
	}
}

func commit() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				return fmt.Sprintf("commit %.12s, ", setting.Value)
			}
		}
	}
	return ""
}
