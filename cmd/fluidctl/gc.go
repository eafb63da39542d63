package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/meta"
)

func (t *tool) gc() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "gc [--keep DURATION]",
		Short: "Give back the space of expired versions and deleted files",
		Long: `Expire the versions and deleted files that each container's retention lets go, and
remove the content that nothing needs. The command returns when the space is back
on every node in reach. The cluster also does this by itself.

What --keep expires CANNOT BE RESTORED. Current files stay, and so does whatever a
snapshot, an open file or a node that is away still needs.

A retention is set by fluidctl container set --retention, as rules with commas between:

  all:10m       every version, for 10 minutes after it was replaced
  1h:1d         one state from each hour, for a day
  deleted:30d   the last content of a deleted file, for 30 days
                (deleted:30d:1GiB keeps up to 1 GiB of those that no other rule keeps)

The default is ` + meta.DefaultRetention + `.`,
		Example: `  fluidctl gc
  rm -r ~/fluid/scratch && fluidctl gc --keep 0s`,
		Args: cli.Args(0, 0),
	}
	span := cmd.Flags().Duration("keep", 0, "this once, keep only this much history in every container (default: each one's retention)")
	cli.Scope(cmd.Flags(), "gc")
	cmd.RunE = t.withNode(func(cmd *cobra.Command, node *control.Client, _ []string) error {
		var keep *time.Duration
		if cmd.Flags().Changed("keep") {
			keep = span
		}
		c, err := node.Collect(cmd.Context(), keep)
		if err == nil {
			err = show(t, cmd, c, describeCollection)
		}
		if err == nil && len(c.Failures) > 0 {
			return fmt.Errorf("not all the space is back: %s", strings.Join(c.Failures, "; "))
		}
		return err
	})
	return cmd
}

func describeCollection(c control.Collection) string {
	var text strings.Builder
	fmt.Fprintf(&text, "Freed %v. Versions expired: %d. Deleted files expired: %d.\n", cli.Size(c.FreedBytes), c.ExpiredVersions, c.ExpiredFiles)
	if c.FreedBucketBytes > 0 {
		fmt.Fprintf(&text, "  %v of that was in the buckets.\n", cli.Size(c.FreedBucketBytes))
	}
	for _, n := range c.Nodes {
		switch {
		case !n.Up:
			fmt.Fprintf(&text, "  %s is down, and gets its space back after it returns.\n", n.Node)
		case n.SurplusBlobs > 0:
			fmt.Fprintf(&text, "  %s freed %v, and keeps %d blobs until their new holders have them.\n", n.Node, cli.Size(n.FreedBytes), n.SurplusBlobs)
		case len(c.Nodes) > 1:
			fmt.Fprintf(&text, "  %s freed %v.\n", n.Node, cli.Size(n.FreedBytes))
		}
	}
	if len(c.HeldBackBy) > 0 {
		fmt.Fprintf(&text, "More is kept for the open files, uncommitted work or offline views of %s.\n", strings.Join(c.HeldBackBy, ", "))
	}
	return text.String()
}
