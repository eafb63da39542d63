package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func (t *tool) connect() *cobra.Command {
	return &cobra.Command{
		Use:   "connect HOST:PORT",
		Short: "Find another node of the cluster at an address",
		Long: `Find another node of the cluster at an address, and exchange changes with it from
then on. Nodes learn each other's addresses from the core, so this is for when
that is out of reach and both have moved: two laptops on a plane. Run it on
either one. On the other, fluidctl status shows the port.`,
		Example: `  fluidctl connect 192.168.4.17:7410`,
		Args:    cli.Args(1, 1),
		RunE: t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
			peer, err := node.Connect(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return show(t, cmd, peer, func(m control.Member) string { return fmt.Sprintf("Connected to %s.\n", cli.Name(m.Name)) })
		}),
	}
}
