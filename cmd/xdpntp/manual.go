//go:build manual

package main

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"xdpntp/internal/report/build"
)

// The Markdown renderer that this takes stays out of the binary that ships.
func init() {
	buildCommands = append(buildCommands, &cobra.Command{
		Use:    "write-manual DIRECTORY",
		Short:  "Write the man pages and the shell completions",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			directory := func(name string) string {
				path := filepath.Join(args[0], name)
				err = errors.Join(err, os.MkdirAll(path, 0o755))
				return path + "/"
			}
			root := cmd.Root()
			written := errors.Join(
				doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "xdpntp " + build.Version, Manual: "xdpntp"}, directory("man/man1")),
				root.GenBashCompletionFileV2(directory("bash-completion/completions")+"xdpntp", true),
				root.GenZshCompletionFile(directory("zsh/vendor-completions")+"_xdpntp"),
				root.GenFishCompletionFile(directory("fish/vendor_completions.d")+"xdpntp.fish", true))
			return errors.Join(err, written)
		},
	})
}
