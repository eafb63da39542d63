package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fluidfs/fluidfs/internal/release"
)

// newManual makes one page of a whole program's help, so that the two cannot differ.
func newManual(root *cobra.Command) *cobra.Command {
	return &cobra.Command{
		Use:     "manual",
		Short:   "Print the manual page, as roff",
		Example: "  " + root.Name() + " manual | man -l -",
		Args:    Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			var page roff
			page.program(root)
			_, err := io.WriteString(cmd.OutOrStdout(), page.String())
			return err
		},
	}
}

type roff struct{ strings.Builder }

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "~", `\(ti`, `"`, `\(dq`)

func (r *roff) macro(name string, args ...string) {
	r.WriteString("." + name)
	for _, arg := range args {
		r.WriteString(` "` + roffEscapes.Replace(arg) + `"`)
	}
	r.WriteString("\n")
}

// text starts each line with a character of no width, lest it be taken for a macro.
func (r *roff) text(text string) {
	for line := range strings.SplitSeq(text, "\n") {
		r.WriteString(`\&` + roffEscapes.Replace(line) + "\n")
	}
}

func (r *roff) paragraphs(text string) {
	for paragraph := range strings.SplitSeq(strings.TrimSpace(text), "\n\n") {
		r.macro("PP")
		if strings.HasPrefix(paragraph, " ") || strings.HasPrefix(paragraph, "\t") {
			r.verbatim(paragraph)
		} else {
			r.text(paragraph)
		}
	}
}

func (r *roff) verbatim(text string) {
	r.macro("EX")
	r.text(text)
	r.macro("EE")
}

func (r *roff) program(root *cobra.Command) {
	r.macro("TH", strings.ToUpper(root.Name()), "1", "", "FluidFS "+release.Version(), "FluidFS")
	r.WriteString(".nh\n.ad l\n")
	r.macro("SH", "NAME")
	r.WriteString(roffEscapes.Replace(root.Name()+" - "+root.Short) + "\n")
	r.macro("SH", "SYNOPSIS")
	r.text(root.Name() + " COMMAND [flags]")
	r.macro("SH", "DESCRIPTION")
	r.describe(root)
	r.macro("SH", "COMMANDS")
	r.commands(root)
	r.macro("SH", "EXIT STATUS")
	r.text("0 on success, and 1 after printing the cause of a failure on standard error.")
	r.macro("SH", "SEE ALSO")
	r.text("fluidfs(1), fluidctl(1), /usr/share/doc/fluidfs/")
}

func (r *roff) commands(parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if cmd.Name() == "completion" { // cobra's own help runs to pages, for other systems too
			r.macro("SS", cmd.CommandPath()+" SHELL")
			r.text("Print the script that completes commands and flags in bash, fish or zsh.")
		} else if cmd.IsAvailableCommand() {
			r.macro("SS", parent.CommandPath()+" "+cmd.Use)
			r.describe(cmd)
			r.commands(cmd)
		}
	}
}

func (r *roff) describe(cmd *cobra.Command) {
	r.paragraphs(cmp.Or(cmd.Long, cmd.Short+"."))
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(flag)
		name := strings.TrimSpace("--" + flag.Name + " " + value)
		if flag.Shorthand != "" {
			name = "-" + flag.Shorthand + ", " + name
		}
		if !slices.Contains([]string{"", "false", "0", "0s", "0 B", "[]"}, flag.DefValue) {
			usage += fmt.Sprintf(" (default %s)", flag.DefValue)
		}
		if flag.Name != "help" {
			r.macro("TP")
			r.macro("B", name)
			r.text(usage)
		}
	})
	if cmd.Example != "" {
		r.macro("PP")
		r.verbatim(cmd.Example)
	}
}
