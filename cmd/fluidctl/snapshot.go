package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func (t *tool) snapshot() *cobra.Command {
	return cli.Group("snapshot", "Take, list and remove snapshots",
		`A snapshot is a container as it was at one moment. Taking one copies nothing.
It is read at .snapshots/NAME in the container's top directory, which listings
do not show, and it keeps its content from being collected until it is removed.`,
		t.createSnapshot(), t.listSnapshots(), t.removeSnapshot())
}

func (t *tool) createSnapshot() *cobra.Command {
	return &cobra.Command{
		Use:   "create PATH [NAME]",
		Short: "Take a snapshot of the container that a path lies in",
		Long: `Take a snapshot of the container that PATH lies in, and print where it is.
It has every close that has returned here or on a strong mount. Containers
further down are not in it. The default NAME is the time, in UTC.`,
		Example: `  fluidctl snapshot create ~/fluid before-upgrade`,
		Args:    cli.Args(1, 2),
		RunE: t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
			if len(args) == 2 && args[1] == "" {
				return errors.New("the name is empty")
			}
			mount, err := node.Mount(cmd.Context())
			if err != nil {
				return err
			}
			s, err := node.CreateSnapshot(cmd.Context(), args[0], append(args, "")[1])
			if err != nil {
				return err
			}
			return show(t, cmd, s, func(s control.Snapshot) string { return fmt.Sprintln(inMount(mount, s.Path)) })
		}),
	}
}

func (t *tool) listSnapshots() *cobra.Command {
	return &cobra.Command{
		Use:     "list [PATH]",
		Short:   "List the snapshots of all containers, or of one",
		Example: `  fluidctl snapshot list`,
		Args:    cli.Args(0, 1),
		RunE: t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
			mount, err := node.Mount(cmd.Context())
			if err != nil {
				return err
			}
			list, err := node.Snapshots(cmd.Context(), append(args, "")[0])
			if err != nil {
				return err
			}
			return show(t, cmd, list, func(list []control.Snapshot) string { return describeSnapshots(mount, list) })
		}),
	}
}

func describeSnapshots(mount control.Mount, list []control.Snapshot) string {
	if len(list) == 0 {
		return "No snapshots.\n"
	}
	rows := [][]string{{"CONTAINER", "NAME", "TIME", "NODE"}}
	for _, s := range list {
		rows = append(rows, []string{inMount(mount, s.Container), cli.Name(s.Name), s.Time.Local().Format(time.DateTime), cli.Name(s.Node)})
	}
	return table(rows)
}

func (t *tool) removeSnapshot() *cobra.Command {
	return &cobra.Command{
		Use:   "remove PATH NAME",
		Short: "Remove a snapshot of the container that a path lies in",
		Long: `Remove a snapshot of the container that PATH lies in. Files that are open in it
can no longer be read. Its content goes at a later collection: see fluidctl gc.`,
		Example: `  fluidctl snapshot remove ~/fluid before-upgrade`,
		Args:    cli.Args(2, 2),
		RunE: t.withoutResult(func(cmd *cobra.Command, node *control.Client, args []string) error {
			return node.RemoveSnapshot(cmd.Context(), args[0], args[1])
		}),
	}
}
