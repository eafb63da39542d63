package main

import (
	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func (t *tool) failOver() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "failover PATH [--site SITE]",
		Short: "Start a container anew when its voters are lost or cut off",
		Long: `Start a container anew on other voters, when most of its own are lost or cut off.
It goes on from the most advanced copy in reach, so ITS LAST COMMITS MAY BE
MISSING, and so may content that only the old voters had. This takes about half a
minute, and is refused if the container still works.

The container is then unstable until the old voters return, and bring those commits
back as late changes, or until fluidctl container declare-lost.`,
		Example: `  fluidctl container failover ~/fluid/tokyo-team --site london`,
		Args:    cli.Args(1, 1),
	}
	site := cmd.Flags().String("site", "", "from now on, "+siteUsage)
	cmd.RunE = t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
		if err := checkPlacement(cmd, *site, 0); err != nil {
			return err
		}
		outcome, err := node.FailOver(cmd.Context(), args[0], *site, printSteps(cmd))
		if err != nil {
			return err
		}
		cmd.PrintErr(describeWarnings(outcome.Warnings))
		return show(t, cmd, outcome, func(control.Outcome) string { return "" })
	})
	return cmd
}

func (t *tool) declareLost() *cobra.Command {
	return &cobra.Command{
		Use:   "declare-lost PATH",
		Short: "Stop an unstable container waiting for its old voters",
		Long: `Stop an unstable container waiting for the voters that a failover left behind, and
do without the commits that only they had. The nodes stay members of the cluster
until fluidctl node remove.`,
		Example: `  fluidctl container declare-lost ~/fluid/tokyo-team`,
		Args:    cli.Args(1, 1),
		RunE: t.withoutResult(func(cmd *cobra.Command, node *control.Client, args []string) error {
			return node.DeclareLost(cmd.Context(), args[0])
		}),
	}
}
