package main

import (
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
		Run: func(cmd *cobra.Command, _ []string) {
			say(cmd, fmt.Sprintf("xdpntp %s (%s%s %s/%s, map layout %d)", build.Version, commit(), runtime.Version(), runtime.GOOS, runtime.GOARCH, bpf.LayoutVersion))
		},
	}
}

func commit() string {
	if build.Commit() == "" {
		return ""
	}
	return "commit " + build.Commit() + ", "
}
