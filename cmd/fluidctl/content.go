package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func (t *tool) sync() *cobra.Command {
	return &cobra.Command{
		Use:   "sync",
		Short: "Wait until everything written on this node is committed",
		Long: `Wait until everything that this node has accepted is committed, and its
content is stored on a majority of the voters. With no quorum in reach the
command fails, and the work goes on waiting on this node's disk.`,
		Example: `  tar -C ~/fluid -xf photos.tar && fluidctl sync`,
		Args:    cli.Args(0, 0),
		RunE: t.withoutResult(func(cmd *cobra.Command, node *control.Client, _ []string) error {
			return withBar(cmd.ErrOrStderr(), "committing", func(progress func(control.Progress)) error {
				return node.Sync(cmd.Context(), progress)
			})
		}),
	}
}

func (t *tool) pin() *cobra.Command {
	return &cobra.Command{
		Use:   "pin PATH",
		Short: "Keep a file or directory on this node",
		Long: `Fetch a file, or everything under a directory, and keep it on this node along
with its later changes. The command returns when the content is local. Pinned
content does not count towards --cache-size.`,
		Example: `  fluidctl pin ~/fluid/photos`,
		Args:    cli.Args(1, 1),
		RunE: t.withoutResult(func(cmd *cobra.Command, node *control.Client, args []string) error {
			return withBar(cmd.ErrOrStderr(), "fetching", func(progress func(control.Progress)) error {
				return node.Pin(cmd.Context(), args[0], progress)
			})
		}),
	}
}

func (t *tool) unpin() *cobra.Command {
	return &cobra.Command{
		Use:   "unpin PATH",
		Short: "Remove a pin",
		Long: `Remove a pin. Its content stays in the cache until the space is needed, or until
it is evicted. fluidctl status lists the pins.`,
		Example: `  fluidctl unpin ~/fluid/photos`,
		Args:    cli.Args(1, 1),
		RunE: t.withoutResult(func(cmd *cobra.Command, node *control.Client, args []string) error {
			return node.Unpin(cmd.Context(), args[0])
		}),
	}
}

func (t *tool) evict() *cobra.Command {
	return &cobra.Command{
		Use:   "evict PATH",
		Short: "Drop a file or directory from this node's cache",
		Long: `Drop the cached content of a file, or of everything under a directory. The files
remain, and are fetched again when they are read. Content that is pinned, not
yet stored elsewhere, or one of the cluster's durable copies is never dropped.`,
		Example: `  fluidctl evict ~/fluid/videos`,
		Args:    cli.Args(1, 1),
		RunE: t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
			eviction, err := node.Evict(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return show(t, cmd, eviction, func(e control.Eviction) string {
				return fmt.Sprintf("Freed %v.\n", cli.Size(e.FreedBytes))
			})
		}),
	}
}
