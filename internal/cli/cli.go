// Package cli holds the conventions that the commands share: how flags are
// read from the environment and from a file, how a program describes itself,
// and how sizes, names and errors are written.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fluidfs/fluidfs/internal/release"
)

// Execute runs a program's command tree and returns its exit status.
func Execute(ctx context.Context, root *cobra.Command) int {
	root.SilenceErrors, root.SilenceUsage = true, true
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if describesProgram(cmd) {
			return nil
		}
		if err := readEnvironment(cmd.Flags()); err != nil {
			return err
		}
		return readConfig(cmd.Flags())
	}
	root.Version = release.Version()
	root.Flags().Bool("version", false, "print the version") // or cobra would add -v too
	root.SetVersionTemplate(fmt.Sprintf("{{.Name}} {{.Version}} (%s, %s/%s; node protocol %v, control protocol %v)\n",
		runtime.Version(), runtime.GOOS, runtime.GOARCH, release.Nodes, release.Control))
	if root.HasSubCommands() {
		root.AddCommand(newManual(root))
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see %s --help)", err, cmd.CommandPath())
	})
	if cmd, err := root.ExecuteContextC(ctx); err != nil {
		root.PrintErrf("%s: %s\n", root.Name(), Message(withOrigins(err.Error(), cmd.Flags())))
		return 1
	}
	return 0
}

// describesProgram reports whether a command must work even if the settings are bad.
func describesProgram(cmd *cobra.Command) bool {
	words := strings.Fields(cmd.CommandPath())
	return len(words) > 1 && slices.Contains([]string{"help", "manual", "completion", cobra.ShellCompRequestCmd}, words[1])
}

// readEnvironment gives each flag that the command line left out the value of
// its variable: FLUIDFS_CACHE_SIZE for --cache-size. An empty variable is what a
// failed substitution leaves, and the default may be the opposite of what was
// meant: no encryption, a cluster of its own, a token for the whole tree.
func readEnvironment(flags *pflag.FlagSet) error {
	var errs []error
	flags.VisitAll(func(flag *pflag.Flag) {
		words := slices.Concat([]string{"fluidfs"}, flag.Annotations[scopeKey], []string{flag.Name})
		variable := strings.ToUpper(strings.ReplaceAll(strings.Join(words, "_"), "-", "_"))
		value, set := os.LookupEnv(variable)
		if !set || flag.Changed || flag.Name == "help" || variable == "FLUIDFS_VERSION" {
			return
		}
		if value == "" {
			errs = append(errs, fmt.Errorf("%s is empty: give it a value, or unset it", variable))
		} else if err := flags.Set(flag.Name, value); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", variable, err))
		} else {
			annotate(flag, originKey, variable)
		}
	})
	return errors.Join(errs...)
}

const scopeKey = "scope"

// Scope puts a word into the variables of the flags that are defined so far:
// FLUIDFS_CONTAINER_SITE for --site. It is for a command's own flags, which another
// may have too, with another meaning.
func Scope(flags *pflag.FlagSet, word string) {
	flags.VisitAll(func(flag *pflag.Flag) { annotate(flag, scopeKey, word) })
}

// Group returns a command that only holds others, and refuses any that it lacks.
func Group(use, short, long string, members ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: use, Short: short, Long: long, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(members...)
	return cmd
}

// Args accepts from least to most arguments, and otherwise shows the usage.
func Args(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("wrong number of arguments; usage: %s", cmd.UseLine())
		}
		return nil
	}
}

const dataFlag = "data"

// DataFlag adds --data to flags. The function that it returns gives the
// directory, once the flags have been parsed.
func DataFlag(flags *pflag.FlagSet) func() (string, error) {
	dir := flags.String(dataFlag, "", "the node's data directory, `DIR` (default $XDG_DATA_HOME/fluidfs)")
	Paths(flags, dataFlag)
	annotate(flags.Lookup(dataFlag), cobra.BashCompSubdirsInDir)
	return func() (string, error) {
		// An unset shell variable must not lead to another node's data.
		if flags.Lookup(dataFlag).Changed && *dir == "" {
			return "", errors.New("--data is empty: name a directory, or leave the flag out")
		}
		if *dir != "" {
			return *dir, nil
		}
		// The XDG specification says to ignore a relative path.
		if base := os.Getenv("XDG_DATA_HOME"); filepath.IsAbs(base) {
			return filepath.Join(base, "fluidfs"), nil
		}
		home, err := os.UserHomeDir()
		if err != nil {
			return "", fmt.Errorf("there is no default data directory (%w): name one with --data", err)
		}
		return filepath.Join(home, ".local", "share", "fluidfs"), nil
	}
}
