package main

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strings"
	"text/tabwriter"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

// inMount writes a path as the shell sees it or, if the mount does not show it, from
// the top of the file system.
func inMount(mount control.Mount, path control.Path) string {
	if !filepath.IsAbs(string(path)) { // the node does not know all of it
		return cmp.Or(cli.Name(string(path)), "?")
	}
	if shown, ok := mount.Shows(path); ok {
		return cli.Name(shown)
	}
	return "fluidfs:" + cli.Name(string(path))
}

func names(list []string) string {
	safe := make([]string, len(list))
	for i, name := range list {
		safe[i] = cli.Name(name)
	}
	return cmp.Or(strings.Join(safe, ", "), "-")
}

func describeWarnings(warnings []string) string {
	var text strings.Builder
	for _, warning := range warnings {
		text.WriteString("Warning: " + cli.Message(warning) + "\n")
	}
	return text.String()
}

func table(rows [][]string) string {
	var text strings.Builder
	columns := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		_, _ = fmt.Fprintln(columns, strings.Join(row, "\t")) // a Builder takes everything
	}
	_ = columns.Flush()
	return text.String()
}

func count(n int64, noun string) string {
	return fmt.Sprintf("%d %s%s", n, noun, either(n == 1, "", "s"))
}

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}
