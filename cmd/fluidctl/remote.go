package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/client"
)

const remoteHelp = `

This command needs no mount and no node on this machine, only a token from
fluidctl token create. PATH starts at the top of the cluster's tree.`

// remoteCommands returns the commands that reach a cluster by its API.
func (t *tool) remoteCommands() []*cobra.Command {
	return []*cobra.Command{t.put(), t.get(), t.ls(), t.rm(), t.watch()}
}

// remote gives a command its flags and its body, which needs a cluster.
func remote(cmd *cobra.Command, run func(*cobra.Command, *client.Client, []string) error) *cobra.Command {
	var config client.Config
	flags := cmd.Flags()
	flags.StringVar(&config.Token, "token", "", "the API `TOKEN`; other users can see a flag, but not FLUIDFS_TOKEN")
	flags.StringSliceVar(&config.Addrs, "address", nil, "the nodes to try, as `HOST:PORT,...` (default: those that the token names)")
	flags.DurationVar(&config.Patience, "timeout", client.DefaultPatience, "how long to go on trying while no node can serve the command")
	cmd.Long += remoteHelp
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if config.Token == "" {
			return errors.New("there is no token: run fluidctl token create on a core node, and set FLUIDFS_TOKEN or --token to what it prints")
		}
		if config.Patience <= 0 {
			return errors.New("--timeout must be above zero")
		}
		c, err := client.New(config)
		if err != nil {
			return err
		}
		defer c.Close()
		return run(cmd, c, args)
	}
	return cmd
}

// remoteRead is remote for a command that can read under an SLA.
func remoteRead(cmd *cobra.Command, run func(*cobra.Command, *client.Client, []string) error) *cobra.Command {
	text := cmd.Flags().String("consistency", "", "strong, eventual, or an `SLA` such as 'strong<150ms=1,eventual=0.5' (default: the node's own)")
	return remote(cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		if cmd.Flags().Changed("consistency") {
			agreement, err := client.ParseSLA(*text)
			if err == nil {
				c, err = c.Session(agreement)
			}
			if err != nil {
				return fmt.Errorf("--consistency: %w", err)
			}
		}
		return run(cmd, c, args)
	})
}

// writeFlags adds the flags that all writes have. The function that it returns
// gives their options, once the flags have been parsed.
func writeFlags(cmd *cobra.Command) func() []client.Option {
	version := cmd.Flags().String("if-version", "", "fail unless the file has this `VERSION`, which ls shows")
	wait := cmd.Flags().Bool("wait-for-commit", false, "wait for the commit at an eventual node too")
	return func() (opts []client.Option) {
		// An unset shell variable must not drop the condition.
		if cmd.Flags().Changed("if-version") {
			opts = append(opts, client.IfVersion(*version))
		}
		if *wait {
			opts = append(opts, client.WaitForCommit())
		}
		return opts
	}
}

type writeResult struct {
	Committed bool   `json:"committed"`
	Version   string `json:"version,omitempty"`
	SizeBytes int64  `json:"size_bytes"`
}

func (t *tool) showWrite(cmd *cobra.Command, r client.Result) error {
	return show(t, cmd, writeResult{r.Committed, r.Version, r.Size}, func(r writeResult) string {
		return either(r.Committed, "", "Accepted: the node has it on disk, and commits it when it can.\n")
	})
}
