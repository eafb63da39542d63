package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func (t *tool) invite() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "invite",
		Short: "Print a token that lets one more node join",
		Long: `Print a token that lets one more node join, and nothing else.

The token works once and expires. Keep it secret until then: whoever holds it
can read and change every file. A core node may vote and store copies of
everything. An edge does neither: it keeps a cache and its pins, and works offline.`,
		Example: `  fluidctl invite
  fluidctl invite --edge --ttl 10m

  # Then, on the new machine:
  fluidfs mount ~/fluid --site tokyo --join TOKEN`,
		Args: cli.Args(0, 0),
	}
	edge := cmd.Flags().Bool("edge", false, "invite an edge, such as a laptop, rather than a core node")
	ttl := cmd.Flags().Duration("ttl", time.Hour, "how long the token lasts")
	cli.Scope(cmd.Flags(), "invite")
	cmd.RunE = t.withNode(func(cmd *cobra.Command, node *control.Client, _ []string) error {
		invitation, err := node.Invite(cmd.Context(), *edge, *ttl)
		if err != nil {
			return err
		}
		cmd.PrintErr(describeWarnings(invitation.Warnings))
		return show(t, cmd, invitation, func(i control.Invitation) string { return i.Token + "\n" })
	})
	return cmd
}
