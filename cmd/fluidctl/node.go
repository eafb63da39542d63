package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func (t *tool) node() *cobra.Command {
	return cli.Group("node", "Remove a node from the cluster", "", t.removeNode())
}

func (t *tool) removeNode() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove NAME",
		Short: "Drain a node, and remove it from the cluster for good",
		Long: `Drain a node, and remove it from the cluster for good. Run this on another core node.

Other nodes take over its votes and its copies, and it commits what it has
accepted. Then its certificate is revoked, and it unmounts and exits.

A node that is down can be removed too. If it may have the last copy of anything,
or changes that it accepted and never committed, as any eventual mount may, the
command says what, and refuses.

After an interruption the node is left "leaving". Run the command again to go on,
or with --cancel to keep the node.

On buckets, old versions are kept for a node until it is removed. That takes one
step, and always --accept-loss: run fluidctl unmount on it first, if you can.`,
		Example: `  fluidctl node remove cedar
  fluidctl node remove cedar --cancel`,
		Args: cli.Args(1, 1),
	}
	acceptLoss := cmd.Flags().Bool("accept-loss", false, "remove a node that is down even if content or changes may be lost with it")
	cancel := cmd.Flags().Bool("cancel", false, "call off a removal that has not finished")
	cli.Scope(cmd.Flags(), "node")
	cmd.RunE = t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
		removal, err := control.Outcome{Warnings: []string{}}, error(nil)
		switch {
		case *cancel && *acceptLoss:
			err = errors.New("--cancel loses nothing: leave out --accept-loss")
		case *cancel:
			err = node.KeepNode(cmd.Context(), args[0])
		default:
			removal, err = node.RemoveNode(cmd.Context(), args[0], *acceptLoss, printSteps(cmd))
			if cmd.Context().Err() != nil {
				err = errors.New("interrupted: if fluidctl status shows the node as leaving, run the command again to go on, or with --cancel to keep it")
			}
		}
		if err != nil {
			return err
		}
		cmd.PrintErr(describeWarnings(removal.Warnings))
		return show(t, cmd, removal, func(control.Outcome) string {
			return fmt.Sprintf("%s %s.\n", cli.Name(args[0]), either(*cancel, "stays", "has been removed"))
		})
	})
	return cmd
}

// printSteps tells of each step of a call on standard error, once.
func printSteps(cmd *cobra.Command) func(control.Progress) {
	var last string
	return func(p control.Progress) {
		if p.Step != last {
			last = p.Step
			cmd.PrintErrln(cli.Message(p.Step) + "...")
		}
	}
}
