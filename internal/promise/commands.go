package promise

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fluidfs/fluidfs/internal/cli"
)

// maxArguments stands for any greater number too.
const maxArguments = 4

// Commands lists a program's commands, with their arguments, flags and variables.
// It runs none but the help.
func Commands(t *testing.T, root *cobra.Command) (lines Lines) {
	hideSettings(t)
	root.SetArgs([]string{"--help"})
	root.SetOut(io.Discard)
	if cli.Execute(t.Context(), root) != 0 { // which completes the tree
		t.Fatal("the program has no help")
	}
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if cmd.Hidden {
			return
		}
		name := cmd.CommandPath()
		lines.Add("%s", name)
		for _, alias := range cmd.Aliases {
			lines.Add("%s is also %s", name, alias)
		}
		for count := range maxArguments + 1 {
			if cmd.Runnable() && cmd.ValidateArgs(make([]string, count)) == nil {
				lines.Add("%s takes arguments: %d", name, count)
			}
		}
		listFlags(t, &lines, cmd)
		for _, member := range cmd.Commands() {
			visit(member)
		}
	}
	visit(root)
	return lines
}

// hideSettings keeps the developer's own variables and configuration from setting flags.
func hideSettings(t *testing.T) {
	for _, setting := range os.Environ() {
		if variable, _, _ := strings.Cut(setting, "="); strings.HasPrefix(variable, "FLUIDFS_") {
			t.Setenv(variable, "") // which has it put back
			must(t, os.Unsetenv(variable))
		}
	}
	home := t.TempDir()
	must(t, os.CopyFS(home, fstest.MapFS{"fluidfs/config.toml": {}}))
	t.Setenv("XDG_CONFIG_HOME", home)
}

// listFlags leaves inherited flags to the command that defines them.
func listFlags(t *testing.T, lines *Lines, cmd *cobra.Command) {
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		if flag.Hidden || flag.Name == "help" {
			return
		}
		name := cmd.CommandPath() + " --" + flag.Name
		kind := flag.Value.Type()
		if cmd.PersistentFlags().Lookup(flag.Name) != nil {
			kind += ", for every command below"
		}
		lines.Add("%s %s", name, cmp.Or(kind, "string"))
		if flag.Shorthand != "" {
			lines.Add("%s is also -%s", name, flag.Shorthand)
		}
		for _, word := range append(strings.Fields(cmd.CommandPath())[1:], "") {
			variable := strings.ToUpper(strings.Join(strings.Fields(strings.ReplaceAll("fluidfs "+word+" "+flag.Name, "-", " ")), "_"))
			if reads(t, cmd, variable) {
				lines.Add("%s is also $%s", name, variable)
			}
		}
	})
}

// reads finds out by trying: a command refuses an empty variable if it is one of its own.
func reads(t *testing.T, cmd *cobra.Command, variable string) bool {
	t.Setenv(variable, "")
	defer func() { must(t, os.Unsetenv(variable)) }()
	return strings.Contains(fmt.Sprint(cmd.Root().PersistentPreRunE(cmd, nil)), variable+" is empty")
}
