package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func (t *tool) unmount() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "unmount [DIR]",
		Short: "Commit this node's work, unmount it and stop it",
		Long: `Wait until everything that this node has accepted is committed, unmount it, and
return when it has stopped. If the mount is in use, or no quorum is in reach, the
command fails and the node stays mounted. DIR, if given, must be its mount point.`,
		Example: `  fluidctl unmount && poweroff`,
		Args:    cli.Args(0, 1),
	}
	force := cmd.Flags().Bool("force", false, "unmount even so, as SIGTERM does: open files fail, and uncommitted work waits for the next start")
	cli.Scope(cmd.Flags(), "unmount")
	cmd.RunE = t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
		if len(args) > 0 {
			if err := checkMountPoint(cmd, node, args[0]); err != nil {
				return err
			}
		}
		var outcome control.Outcome
		err := withBar(cmd.ErrOrStderr(), "committing", func(progress func(control.Progress)) (err error) {
			outcome, err = node.Unmount(cmd.Context(), *force, progress)
			return err
		})
		if err != nil {
			return err
		}
		cmd.PrintErr(describeWarnings(outcome.Warnings))
		return show(t, cmd, outcome, func(control.Outcome) string { return "" })
	})
	return cmd
}

// checkMountPoint looks at dir only if its name is not enough, since a mount may keep
// its callers waiting.
func checkMountPoint(cmd *cobra.Command, node *control.Client, dir string) error {
	status, err := node.Status(cmd.Context())
	if err != nil || status.Mount == "" {
		return err
	}
	if dir, err = filepath.Abs(dir); err != nil || dir == string(status.Mount) {
		return err
	}
	if resolved, _ := filepath.EvalSymlinks(dir); resolved != string(status.Mount) {
		return fmt.Errorf("%q is not this node's mount point, %q: for another mount, name its data directory with --data", dir, status.Mount)
	}
	return nil
}
