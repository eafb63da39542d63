// Fluidctl inspects and commands the FluidFS node that runs on this machine.
package main

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	status := cli.Execute(ctx, newRoot())
	stop()
	os.Exit(status)
}

// tool holds the flags that all commands share.
type tool struct {
	dataDir func() (string, error)
	json    bool
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "fluidctl",
		Short: "Inspect and command the FluidFS node on this machine",
		Long: `Inspect and command the FluidFS node on this machine.

A PATH is given as the shell sees it, inside the mount. On a node without a
mount it starts at the top of the file system.

The commands put, get, ls, rm and watch need no node here: they reach a cluster
with an API token, and their paths start at the top of the file system.

Every flag can also be set by a variable: FLUIDFS_DATA for --data. Of the
node's configuration file, fluidctl reads the key data.`,
		Example: `  fluidctl status
  fluidctl invite
  fluidctl pin ~/fluid/photos`,
	}
	t := &tool{dataDir: cli.DataFlag(root.PersistentFlags())}
	cli.ConfigFlag(root.PersistentFlags(), nil)
	root.PersistentFlags().BoolVar(&t.json, "json", false, "print the result as JSON")
	root.AddCommand(t.status(), t.invite(), t.connect(), t.sync(), t.unmount(), t.pin(), t.unpin(), t.evict(), t.conflicts(), t.fsck(), t.container(), t.node(), t.token(), t.log(), t.staleness())
	root.AddCommand(t.history(), t.restore(), t.snapshot())
	root.AddCommand(t.gc(), t.web(), t.doctor())
	root.AddCommand(t.remoteCommands()...)
	return root
}

// withNode makes a command's body out of a function that needs the node.
func (t *tool) withNode(run func(*cobra.Command, *control.Client, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		dir, err := t.dataDir()
		if err != nil {
			return err
		}
		return run(cmd, control.NewClient(dir), args)
	}
}

// withoutResult is withNode for a command that ends silently, or with an empty object.
func (t *tool) withoutResult(run func(*cobra.Command, *control.Client, []string) error) func(*cobra.Command, []string) error {
	return t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
		if err := run(cmd, node, args); err != nil {
			return err
		}
		return show(t, cmd, struct{}{}, func(struct{}) string { return "" })
	})
}

// show prints a command's result, as JSON or as text describes it.
func show[Result any](t *tool, cmd *cobra.Command, result Result, text func(Result) string) error {
	if t.json {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(result)
	}
	_, err := io.WriteString(cmd.OutOrStdout(), text(result))
	return err
}
