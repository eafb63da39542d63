package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func (t *tool) fsck() *cobra.Command {
	return &cobra.Command{
		Use:   "fsck [PATH]",
		Short: "Check the namespace and all content, and name each damaged file",
		Long: `Check the namespace as this node has it, and every version of every file: each
node that owes a copy or a fragment reads it from its disk and hashes it. Writers
can go on meanwhile. With a PATH, check only the files and containers at or under it.
On buckets this node does the reading, and so downloads every copy.

Each damaged file is named, as one of:

  lost           no node can supply some of its content
  unchecked      only nodes that did not answer may be able to
  below policy   it can be read, but a copy or a fragment is missing or rotten
  bad metadata   this node's records of it disagree

Nodes mend what is below policy by themselves, once they have been shown it.
The exit status is 0 only if all was checked and nothing was found.`,
		Example: `  fluidctl fsck
  fluidctl fsck ~/fluid/photos
  fluidctl fsck --json | jq -r '.findings[] | select(.kind == "lost").path'`,
		Args: cli.Args(0, 1),
		RunE: t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
			if len(args) == 1 && args[0] == "" { // an unset shell variable must not start a check of everything
				return errors.New("the path is empty: name one, or leave it out to check everything")
			}
			mount, err := node.Mount(cmd.Context())
			if err != nil {
				return err
			}
			report := checkReport{out: cmd.OutOrStdout(), mount: mount, json: t.json}
			var checked control.Checked
			err = withBarAnd(cmd.ErrOrStderr(), "checking", func(progress func(control.Progress), above io.Writer) (err error) {
				if above != nil && isTerminal(report.out) && !t.json {
					report.out = above
				}
				checked, err = node.Check(cmd.Context(), strings.Join(args, ""), func(p control.Progress) {
					if p.Finding != nil {
						report.add(*p.Finding)
					} else if progress != nil && (!t.json || !isTerminal(report.out)) {
						progress(p)
					}
				})
				report.out = cmd.OutOrStdout()
				return err
			})
			if err != nil {
				return err
			}
			cmd.PrintErr(describeWarnings(checked.Warnings))
			return cmp.Or(report.end(checked), verdict(checked))
		}),
	}
}

// checkReport prints findings as they come, since there may be one for every file.
type checkReport struct {
	out   io.Writer
	mount control.Mount
	json  bool
	begun bool
	err   error
}

const findingsOpen = "{\n  \"findings\": ["

func (r *checkReport) print(text string, err error) {
	if r.err = cmp.Or(r.err, err); r.err == nil {
		_, r.err = io.WriteString(r.out, text)
	}
}

func (r *checkReport) add(f control.Finding) {
	if r.json {
		data, err := json.Marshal(f)
		r.print(either(r.begun, ",", findingsOpen)+"\n    "+string(data), err)
	} else {
		r.print(describeFinding(r.mount, f), nil)
	}
	r.begun = true
}

func (r *checkReport) end(c control.Checked) error {
	if r.json {
		data, err := json.MarshalIndent(c, "", "  ")
		r.print(fmt.Sprintf("%s],%s\n", either(r.begun, "\n  ", findingsOpen), bytes.TrimPrefix(data, []byte("{"))), err)
	} else {
		r.print(fmt.Sprintf("Checked %s of %s%s.\n", count(c.Versions, "version"), count(c.Files, "file"), either(c.Sound, ": all is sound", "")), nil)
	}
	return r.err
}

func describeFinding(mount control.Mount, f control.Finding) string {
	detail := f.Detail
	if f.Bytes > 0 {
		detail = fmt.Sprintf("%v%s: %s", cli.Size(f.Bytes), either(f.Old, " of its history", ""), detail)
	}
	return fmt.Sprintf("%-12s  %s: %s\n", strings.ReplaceAll(string(f.Kind), "_", " "), inMount(mount, f.Path), cli.Message(detail))
}

func verdict(c control.Checked) error {
	var parts []string
	tell := func(n int64, what, remedy string) {
		if n > 0 {
			parts = append(parts, fmt.Sprintf("%d %s (%s)", n, what, remedy))
		}
	}
	tell(c.BadMetadata, "with bad metadata", "if other nodes' is sound, replace this node")
	tell(c.Lost, "lost", "restore, rewrite or remove them")
	tell(c.Unchecked, "unchecked", "bring back the nodes or buckets that are down")
	tell(c.BelowPolicy, "below policy", "fluidctl status shows the mending")
	switch {
	case len(parts) > 0:
		return errors.New(strings.Join(parts, "; "))
	case !c.Sound:
		return errors.New("no damage was found, but not everything could be checked")
	}
	return nil
}
