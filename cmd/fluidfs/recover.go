package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/node"
)

func newRecover() *cobra.Command {
	var r node.Recovery
	cmd := &cobra.Command{
		Use:   "recover",
		Short: "Make a working cluster from a survivor, when most core nodes are gone for good",
		Long: `Make a working cluster from a survivor, when a majority of the core nodes is gone
for good. Every core node that is not named is removed, and can never come back.

Stop the survivors. Run this without --yes on each: it changes nothing, and says
what may be missing. Then run it with --yes on one only, with the newest epoch,
naming the others. Start them all as usual. Edges stay members.`,
		Example: `  fluidfs recover --survivor birch
  fluidfs recover --survivor birch --yes`,
		Args: cli.Args(0, 0),
	}
	cmd.Flags().StringSliceVar(&r.Survivors, "survivor", nil, "keep this core `NODE` too; repeat it for each")
	cmd.Flags().BoolVar(&r.Confirmed, "yes", false, "do it, and accept what may be missing")
	cli.Scope(cmd.Flags(), "recover")
	dataDir := cli.DataFlag(cmd.Flags())
	key := keyFlags(cmd, "the `FILE` with the key or passphrase of an encrypted node")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if r.DataDir, err = dataDir(); err != nil {
			return err
		}
		if r.Secret, err = key.optional(); err != nil {
			return err
		}
		done, err := r.Run(cmd.Context())
		if err != nil {
			return err
		}
		text := describeRecovery(done)
		if r.Confirmed {
			text += "\nRecovered. Start this node and the other survivors as usual; files answer within about half a minute.\n"
		}
		if _, err := io.WriteString(cmd.OutOrStdout(), cli.Message(text)); err != nil || r.Confirmed {
			return err
		}
		return errors.New("nothing has changed: if the nodes to be removed are gone for good, run this again with --yes")
	}
	return cmd
}

func describeRecovery(r node.Recovered) string {
	var text strings.Builder
	line := func(title string, items ...string) {
		if len(items) > 0 {
			fmt.Fprintf(&text, "%s: %s\n", title, strings.Join(items, ", "))
		}
	}
	line("Newest epoch known here", fmt.Sprint(r.Epoch))
	line("Core nodes kept", r.Kept...)
	line("Core nodes removed, with whatever they had not committed", r.Removed...)
	line("Containers whose last commits may be missing", r.Behind...)
	line("Containers that start empty, unless another survivor has a copy", r.Empty...)
	if c := r.Content; c.Versions > 0 {
		line("Content that is missing, unless another survivor has it", fmt.Sprintf("%v in %d versions of files such as %q", cli.Size(c.Bytes), c.Versions, c.Examples))
		if c.FragmentedBytes > 0 {
			line("Of that, content of which this node has fragments, to be joined with other survivors'", cli.Size(c.FragmentedBytes).String())
		}
	} else if r.ContentErr == nil {
		line("Content", "this node has all that it knows of")
	}
	if r.ContentErr != nil {
		line("Not all content could be checked", r.ContentErr.Error())
	}
	return text.String()
}
