package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

// followLines is how much of the past comes before what is followed.
const followLines = 10

func (t *tool) log() *cobra.Command {
	var q control.Query
	cmd := &cobra.Command{
		Use:   "log [PATH]",
		Short: "Show the history of changes",
		Long: `Show the committed changes to files, in all containers, and the epochs between
them, oldest first. Every node shows the same order. Times are by the clock of
the node that made each change, and directories have the names that they have now.

With a PATH, changes are left out unless they are at or under it. With --json,
each line is one object.`,
		Example: `  fluidctl log -n 20
  fluidctl log --follow ~/fluid/project`,
		Args: cli.Args(0, 1),
	}
	cmd.Flags().BoolVarP(&q.Follow, "follow", "f", false, "go on to show changes as they commit")
	cmd.Flags().IntVarP(&q.Last, "lines", "n", 0, fmt.Sprintf("start with the last `N` lines (default: all, or %d with --follow)", followLines))
	cli.Scope(cmd.Flags(), "log")
	cmd.RunE = t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
		switch {
		case q.Last < 0:
			return fmt.Errorf("--lines %d will not do: give 0 or more", q.Last)
		case len(args) == 1 && args[0] == "":
			return errors.New("the path is empty")
		case cmd.Flags().Changed("lines"):
		case q.Follow:
			q.Last = followLines
		default:
			q.Last = -1
		}
		if len(args) == 1 {
			q.Path = control.Path(args[0])
		}
		mount, err := node.Mount(cmd.Context())
		if err != nil {
			return err
		}
		var warned string
		err = node.History(cmd.Context(), q, func(page control.Page) error {
			if page.Warning != "" && page.Warning != warned {
				cmd.PrintErr(describeWarnings([]string{page.Warning}))
			}
			warned = page.Warning
			return t.printEvents(cmd, mount, page.Events)
		})
		if q.Follow && cmd.Context().Err() != nil {
			return nil // that is how following ends
		}
		return err
	})
	return cmd
}

func (t *tool) printEvents(cmd *cobra.Command, mount control.Mount, events []control.Event) error {
	var lines bytes.Buffer
	for _, e := range events {
		if !t.json {
			lines.WriteString(describeEvent(mount, e))
		} else if err := json.NewEncoder(&lines).Encode(e); err != nil {
			return err
		}
	}
	_, err := lines.WriteTo(cmd.OutOrStdout())
	return err
}

func describeEvent(mount control.Mount, e control.Event) string {
	when := e.Time.Local().Format(time.DateTime)
	if e.Action == control.EpochAction {
		return fmt.Sprintf("%s  epoch %d: %s\n", when, e.Epoch, cli.Message(e.Reason))
	}
	what := inMount(mount, e.Path)
	if e.From != "" {
		what = inMount(mount, e.From) + " -> " + what
	}
	return fmt.Sprintf("%s  %-10s  %-8s  %s\n", when, cli.Name(e.Node), cli.Name(e.Action), what)
}
