package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/doctor"
)

func (t *tool) doctor() *cobra.Command {
	return &cobra.Command{
		Use:   "doctor",
		Short: "Look for what keeps the node from working, and say what to do",
		Long: `Check FUSE, the data directory's permissions and disk, the node, its certificates,
the clock against its peers', and the way to each peer or bucket, and give a remedy
for whatever is wrong. If the node is not running, its peers are called at their last
known addresses. Nothing is changed.

The exit status is 1 if there is a fault, and 0 if there are only warnings.`,
		Example: `  fluidctl doctor
  fluidctl doctor --json | jq '.findings[] | select(.result != "ok")'`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			dir, err := t.dataDir()
			if err != nil {
				return err
			}
			report, err := doctor.Examine(cmd.Context(), dir)
			if err == nil {
				err = show(t, cmd, report, describeReport)
			}
			if err == nil && report.Result == doctor.Fault {
				err = errors.New("something does not work: see the faults and their remedies")
			}
			return err
		},
	}
}

func describeReport(r doctor.Report) string {
	var rows [][]string
	for _, f := range r.Findings {
		result, check := either(f.Result == doctor.Fault, "FAULT", string(f.Result)), strings.TrimSpace(f.Check+" "+cli.Name(f.Peer))
		rows = append(rows, []string{result, check, cli.Message(strings.ReplaceAll(f.Detail, "\n", "; "))})
		for line := range strings.Lines(f.Remedy) {
			rows = append(rows, []string{"", "", "-> " + cli.Message(strings.TrimSpace(line))})
		}
	}
	return table(rows)
}
