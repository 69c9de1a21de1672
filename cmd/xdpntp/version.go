package main

import (
	"cmp"
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"xdpntp/internal/bpf"
	"xdpntp/internal/report/build"
)

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  noArgs,
		Run:   func(cmd *cobra.Command, _ []string) { say(cmd, versionLine()) },
	}
}

func versionLine() string {
	return fmt.Sprintf("xdpntp %s (commit %s, %s %s/%s, map layout %d)",
		build.Version, cmp.Or(build.Commit(), "unknown"), runtime.Version(), runtime.GOOS, runtime.GOARCH, bpf.LayoutVersion)
}
