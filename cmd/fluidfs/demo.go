package main

import (
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/demo"
)

const demoNodes = 4

func newDemo() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Try three sites and a laptop on this machine",
		Long: `Start three sites and a laptop on this machine, with round trips of 20 to 240 ms
between them, and mount them. Then print the console's link and some things to
try, and take commands that cut and mend the links.

It needs no root, uses only loopback, and touches no other node. Its files are in
a new directory under $TMPDIR, which is removed when it ends, however it ends.`,
		Example: `  fluidfs demo`,
		Args:    cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			self, err := os.Executable()
			if err != nil {
				return err
			}
			if os.Getenv("GOMEMLIMIT") == "" {
				debug.SetMemoryLimit(demoNodes * memoryLimitBytes)
			}
			// In the background, a read of the terminal would stop the mounts too.
			signal.Ignore(syscall.SIGTTIN)
			return demo.Run(cmd.Context(), demo.Config{
				In: os.Stdin, Interactive: term.IsTerminal(syscall.Stdin), Out: cmd.OutOrStdout(),
				Sweeper: []string{self, "demo", "sweep"},
			})
		},
	}
	cmd.AddCommand(&cobra.Command{
		Use: "sweep DIR", Short: "Clean up after a demo, once it has ended", Hidden: true, Args: cli.Args(1, 1),
		RunE: func(_ *cobra.Command, args []string) error { return demo.Sweep(args[0]) },
	})
	return cmd
}
