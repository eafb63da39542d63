package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/client"
	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

type remoteEntry struct {
	Name      control.Path `json:"name"`
	Type      string       `json:"type"`
	SizeBytes int64        `json:"size_bytes"`
	Modified  time.Time    `json:"modified"`
	Version   string       `json:"version,omitempty"`
	Target    control.Path `json:"target,omitempty"`
}

func entryOf(info client.Info) remoteEntry {
	types := map[fs.FileMode]string{0: "file", fs.ModeDir: "directory", fs.ModeSymlink: "symlink"}
	return remoteEntry{
		control.Path(info.Name), cmp.Or(types[info.Mode.Type()], "other"), info.Size, info.Modified, info.Version, control.Path(info.Target),
	}
}

// trimSlash lets a directory be written as shells complete it.
func trimSlash(path string) string {
	if len(path) > 1 {
		return strings.TrimSuffix(path, "/")
	}
	return path
}

func (t *tool) ls() *cobra.Command {
	return remoteRead(&cobra.Command{
		Use:     "ls PATH",
		Short:   "List a directory of a cluster, without a mount",
		Long:    `List a directory, or describe a file, with sizes, times and versions.`,
		Example: `  fluidctl ls /photos`,
		Args:    cli.Args(1, 1),
	}, func(cmd *cobra.Command, c *client.Client, args []string) error {
		path := trimSlash(args[0])
		info, err := c.Stat(cmd.Context(), path)
		if err != nil {
			return err
		}
		if !info.Mode.IsDir() {
			return show(t, cmd, []remoteEntry{entryOf(info)}, describeEntries)
		}
		entries := []remoteEntry{}
		for info, err := range c.List(cmd.Context(), path) {
			if err != nil {
				return err
			}
			entries = append(entries, entryOf(info))
		}
		slices.SortFunc(entries, func(a, b remoteEntry) int { return cmp.Compare(a.Name, b.Name) })
		return show(t, cmd, entries, describeEntries)
	})
}

func describeEntries(entries []remoteEntry) string {
	rows := [][]string{{"SIZE", "MODIFIED", "VERSION", "NAME"}}
	for _, e := range entries {
		name, size := cli.Name(string(e.Name)), "-"
		switch e.Type {
		case "file":
			size = cli.Size(e.SizeBytes).String()
		case "directory":
			name += "/"
		case "symlink":
			name += " -> " + cli.Name(string(e.Target))
		}
		rows = append(rows, []string{size, e.Modified.Format(time.DateTime), cmp.Or(cli.Name(e.Version), "-"), name})
	}
	return either(len(entries) == 0, "", table(rows))
}

func (t *tool) rm() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "rm PATH",
		Short:   "Remove a file from a cluster, without a mount",
		Long:    `Remove a file or an empty directory.`,
		Example: `  fluidctl rm /photos/blurred.jpg`,
		Args:    cli.Args(1, 1),
	}
	options := writeFlags(cmd)
	return remote(cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		result, err := c.Delete(cmd.Context(), trimSlash(args[0]), options()...)
		if err != nil {
			return err
		}
		return t.showWrite(cmd, result)
	})
}

func (t *tool) watch() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch PATH",
		Short: "Print the changes in a cluster, without a mount",
		Long: `Print each committed change at or below PATH, until interrupted. The watch
outlasts outages, and ends by naming the cursor from which another can go on.
With --json each line is a batch of events, and the cursor after them.`,
		Example: `  fluidctl watch /sensors`,
		Args:    cli.Args(1, 1),
	}
	cursor := cmd.Flags().String("cursor", "", "go on from where an earlier watch ended, at `CURSOR`")
	return remote(cmd, func(cmd *cobra.Command, c *client.Client, args []string) (err error) {
		begun := false
		for batch, watchErr := range c.Watch(cmd.Context(), trimSlash(args[0]), *cursor) {
			if watchErr != nil {
				err = watchErr
			} else if !begun || len(batch.Events) > 0 {
				err = t.showBatch(cmd.OutOrStdout(), batch)
			}
			if err != nil {
				break
			}
			if !begun && !t.json {
				cmd.PrintErrf("Watching %s.\n", cli.Name(args[0]))
			}
			begun, *cursor = true, batch.Cursor
		}
		if begun && !t.json {
			cmd.PrintErrf("To go on from here: --cursor %s\n", cli.Name(*cursor))
		}
		if cmd.Context().Err() != nil {
			return nil
		}
		return err
	})
}

func (t *tool) showBatch(out io.Writer, batch client.Batch) error {
	type event struct {
		Change  client.Change `json:"change"`
		Path    control.Path  `json:"path"`
		OldPath control.Path  `json:"old_path,omitempty"`
	}
	events := []event{}
	var text strings.Builder
	for _, e := range batch.Events {
		events = append(events, event{e.Change, control.Path(e.Path), control.Path(e.OldPath)})
		fmt.Fprintf(&text, "%s %s%s\n", e.Change, either(e.OldPath == "", "", cli.Name(e.OldPath)+" -> "), cli.Name(e.Path))
	}
	if t.json {
		return json.NewEncoder(out).Encode(struct {
			Events []event `json:"events"`
			Cursor string  `json:"cursor"`
		}{events, batch.Cursor})
	}
	_, err := io.WriteString(out, text.String())
	return err
}
