package main

import (
	"cmp"
	"fmt"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

// maxConflictRows keeps the table to what a person would read.
const maxConflictRows = 200

func (t *tool) conflicts() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "conflicts",
		Short: "List the open conflicts",
		Long: `List the open conflicts.

When two nodes change one file without having seen each other's change, the
first to commit keeps the name, and the other's content is kept beside it as a
conflict copy. A conflict is open until its copy is removed or renamed, by hand
or by fluidctl conflicts resolve.`,
		Example: `  fluidctl conflicts
  fluidctl conflicts --json | jq -r '.[].copy'
  fluidctl conflicts resolve ~/fluid/plan.txt --keep copy`,
		Args: cli.Args(0, 0),
		RunE: t.withNode(func(cmd *cobra.Command, node *control.Client, _ []string) error {
			mount, mountErr := node.Mount(cmd.Context())
			list, err := node.Conflicts(cmd.Context())
			if err := cmp.Or(mountErr, err); err != nil {
				return err
			}
			if len(list) == control.MaxConflicts {
				cmd.PrintErrf("Warning: no more than %d conflicts are listed at a time.\n", control.MaxConflicts)
			}
			return show(t, cmd, list, func(list []control.Conflict) string { return describeConflicts(mount, list) })
		}),
	}
	cmd.AddCommand(t.resolve())
	return cmd
}

func (t *tool) resolve() *cobra.Command {
	var keep string
	cmd := &cobra.Command{
		Use:   "resolve PATH --keep original|copy|both",
		Short: "End a conflict by keeping either side, or both",
		Long: `End a conflict. PATH is the original or the copy.

  --keep original   removes the copy
  --keep copy       moves the copy over the original
  --keep both       leaves both files as they are

If the original has several copies, its PATH stands for all of them; to keep one,
name that one.`,
		Example: `  fluidctl conflicts resolve ~/fluid/plan.txt --keep original
  fluidctl conflicts resolve plan.conflict-ash-20260314-091500.txt --keep copy`,
		Args: cli.Args(1, 1),
		RunE: t.withoutResult(func(cmd *cobra.Command, node *control.Client, args []string) error {
			if err := control.Side(keep).Check(); err != nil {
				return err
			}
			return node.Resolve(cmd.Context(), args[0], control.Side(keep))
		}),
	}
	cmd.Flags().StringVar(&keep, "keep", "", "the `SIDE` to keep: original, copy or both")
	cli.Scope(cmd.Flags(), "conflicts")
	return cmd
}

func describeConflicts(mount control.Mount, list []control.Conflict) string {
	if len(list) == 0 {
		return "No conflicts.\n"
	}
	rows := [][]string{{"PATH", "COPY", "FROM", "TIME"}}
	for _, c := range list[:min(len(list), maxConflictRows)] {
		other := "none: a move was undone"
		if c.Copy != "" {
			other = cli.Name(filepath.Base(string(c.Copy)))
		}
		rows = append(rows, []string{inMount(mount, c.Path), other, cli.Name(c.Node), c.Time.Local().Format(time.DateTime)})
	}
	text := table(rows)
	if more := len(list) - maxConflictRows; more > 0 {
		text += fmt.Sprintf("and %d more, which --json lists\n", more)
	}
	return text + "\nTo end one: fluidctl conflicts resolve PATH --keep original|copy|both\n"
}
