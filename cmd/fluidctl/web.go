package main

import (
	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func (t *tool) web() *cobra.Command {
	return &cobra.Command{
		Use:   "web",
		Short: "Print a link to this node's console",
		Long: `Print a link to this node's console, alone, on stdout.

Whoever has the link can do what fluidctl can, so keep it to yourself. It is good
for an hour. A browser that has opened it stays signed in until the node stops,
or until it has not opened the console for a week.`,
		Example: `  fluidctl web
  fluidctl web --json | jq -r .key`,
		Args: cli.Args(0, 0),
		RunE: t.withNode(func(cmd *cobra.Command, node *control.Client, _ []string) error {
			link, err := node.WebLink(cmd.Context())
			if err != nil {
				return err
			}
			return show(t, cmd, link, func(link control.WebLink) string { return link.URL + "\n" })
		}),
	}
}
