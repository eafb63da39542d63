package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func (t *tool) restore() *cobra.Command {
	var r control.Restoration
	var at, to string
	cmd := &cobra.Command{
		Use:   "restore PATH [--version ID | --at TIME | --snapshot NAME] [--to PATH]",
		Short: "Bring back a version, a deleted file or a tree",
		Long: `Bring back what was last deleted at or under PATH: a file, or all that one rm -r
took. That replaces nothing.

With --version, --at or --snapshot, make the file or the tree as it was then.
Files that it replaces stay in the history, and newer ones are left where they are.

No content is copied. If it is interrupted, run it again. It names what it could
not bring back, and then fails.`,
		Example: `  fluidctl restore ~/fluid/project
  fluidctl restore ~/fluid/plan.txt --version 1.42
  fluidctl restore ~/fluid/project --at 2h --to ~/fluid/project-then
  fluidctl restore ~/fluid/project --snapshot before-upgrade`,
		Args: cli.Args(1, 1),
	}
	cmd.Flags().StringVar(&r.Version, "version", "", "the `ID` of a file's version, from fluidctl history")
	cmd.Flags().StringVar(&at, "at", "", `a `+"`TIME`"+`: "2026-03-14 09:15:00", RFC 3339, or how long ago, like 90m`)
	cmd.Flags().StringVar(&r.Snapshot, "snapshot", "", "the `NAME` of a snapshot")
	cmd.Flags().StringVar(&to, "to", "", "another `PATH` to restore it to")
	cli.Scope(cmd.Flags(), "restore")
	cmd.RunE = t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) (err error) {
		for _, flag := range []string{"version", "at", "snapshot", "to"} {
			if f := cmd.Flags().Lookup(flag); f.Changed && f.Value.String() == "" {
				return fmt.Errorf("--%s is empty", flag)
			}
		}
		if r.Path, r.To = control.Path(args[0]), control.Path(to); at != "" {
			if r.At, err = parseMoment(at, time.Now()); err != nil {
				return err
			}
		}
		return t.runRestore(cmd, node, r)
	})
	return cmd
}

func (t *tool) runRestore(cmd *cobra.Command, node *control.Client, r control.Restoration) error {
	mount, err := node.Mount(cmd.Context())
	if err != nil {
		return err
	}
	var done control.Restored
	err = withBar(cmd.ErrOrStderr(), "Restoring", func(progress func(control.Progress)) (err error) {
		done, err = node.Restore(cmd.Context(), r, progress)
		return err
	})
	if err == nil {
		err = show(t, cmd, done, func(done control.Restored) string { return describeRestored(mount, done) })
	}
	if err == nil && done.Missed > 0 {
		err = fmt.Errorf("%s could not be brought back as asked", count(done.Missed, "path"))
	}
	return err
}

// parseMoment takes a time to the second for the end of that second, so that one which
// fluidctl history has shown includes its line.
func parseMoment(text string, now time.Time) (time.Time, error) {
	if ago, err := time.ParseDuration(text); err == nil && ago > 0 {
		return now.Add(-ago), nil
	}
	for _, layout := range []string{time.RFC3339, time.DateTime, "2006-01-02T15:04:05", "2006-01-02 15:04", time.DateOnly} {
		at, err := time.ParseInLocation(layout, text, now.Location())
		if err != nil || at.Unix() <= 0 {
			continue
		}
		if end := at.Add(time.Second - 1); at.Nanosecond() == 0 && end.Before(now) {
			return end, nil
		} else if at.Nanosecond() == 0 && at.Before(now) {
			return now, nil
		}
		return at, nil
	}
	return time.Time{}, fmt.Errorf(`--at %q is not a time: write it like "2026-03-14 09:15:00", or like 90m for so long ago`, text)
}

func describeRestored(mount control.Mount, r control.Restored) string {
	text := fmt.Sprintf("Restored %s (%v) and %d director%s", count(r.Files, "file"), cli.Size(r.Bytes), r.Directories, either(r.Directories == 1, "y", "ies"))
	if !r.DeletedAt.IsZero() {
		text += ", deleted at " + r.DeletedAt.Local().Format(time.DateTime)
	}
	if r.Unchanged > 0 {
		text += fmt.Sprintf("; %s needed no change", count(r.Unchanged, "file"))
	}
	text += ".\n"
	for _, m := range r.Misses {
		text += fmt.Sprintf("  %s: %s\n", inMount(mount, m.Path), cli.Message(m.Reason))
	}
	if more := r.Missed - int64(len(r.Misses)); more > 0 {
		text += fmt.Sprintf("  and %d more\n", more)
	}
	return text
}
