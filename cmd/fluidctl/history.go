package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"path"
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

const revisionRow = "%-12s  %-19s  %-10s  %10s  %s"

func (t *tool) history() *cobra.Command {
	var most int
	cmd := &cobra.Command{
		Use:   "history PATH",
		Short: "List a file's versions, or what was deleted from a directory",
		Long: `List the versions that a path has had, newest first, as far as they are kept.
Saves by renaming are among them, and the path need not exist any more. For a
directory, list what was deleted from it. With --json, each line is one object.`,
		Example: `  fluidctl history ~/fluid/plan.txt
  fluidctl restore ~/fluid/plan.txt --version 1.42`,
		Args: cli.Args(1, 1),
	}
	cmd.Flags().IntVarP(&most, "lines", "n", 0, "show only the newest `N` lines (default: all)")
	cli.Scope(cmd.Flags(), "history")
	cmd.RunE = t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
		if most < 0 || most == 0 && cmd.Flags().Changed("lines") {
			return fmt.Errorf("--lines %d will not do: give 1 or more", most)
		}
		shown := 0
		err := node.Revisions(cmd.Context(), args[0], func(page []control.Revision) (bool, error) {
			if most > 0 {
				page = page[:min(len(page), most-shown)]
			}
			err := t.printRevisions(cmd, page, shown == 0)
			shown += len(page)
			return shown != most, err
		})
		if err == nil && shown == 0 && !t.json {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), "No versions, and nothing deleted.")
		}
		return err
	})
	return cmd
}

func (t *tool) printRevisions(cmd *cobra.Command, page []control.Revision, first bool) error {
	var lines bytes.Buffer
	if first && len(page) > 0 && !t.json {
		fmt.Fprintf(&lines, revisionRow+"\n", "VERSION", "TIME", "NODE", "SIZE", "NAME")
	}
	for _, r := range page {
		if !t.json {
			lines.WriteString(describeRevision(r))
		} else if err := json.NewEncoder(&lines).Encode(r); err != nil {
			return err
		}
	}
	_, err := lines.WriteTo(cmd.OutOrStdout())
	return err
}

func describeRevision(r control.Revision) string {
	name, size := cli.Name(path.Base(string(r.Path))), cli.Size(r.Size).String()
	if r.Type == "directory" {
		name, size = name+"/", "-"
	}
	return fmt.Sprintf(revisionRow+"%s\n", cmp.Or(r.Version, "deleted"), r.Time.Local().Format(time.DateTime),
		cli.Name(r.Node), size, name, either(r.Current, " (current)", ""))
}
