package main

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/node"
)

func newEncrypt() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "encrypt",
		Short: "Encrypt the data directory of a stopped node",
		Long: `Encrypt the data directory of a stopped node, in place, one file at a time. If
this is cut short, run it again, or start the node with the key. What the disk's
free space holds of the plain files is not erased.

A new node does not need this: give it the key at its first start.`,
		Example: `  fluidfs encrypt --key-file /etc/fluidfs/key`,
		Args:    cli.Args(0, 0),
	}
	dataDir := cli.DataFlag(cmd.Flags())
	key := keyFlags(cmd, "encrypt with the key or passphrase in this `FILE`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		dir, err := dataDir()
		if err != nil {
			return err
		}
		secret, err := key.required()
		if err != nil {
			return err
		}
		if err := node.Encrypt(cmd.Context(), dir, secret); err != nil {
			return err
		}
		_, err = io.WriteString(cmd.OutOrStdout(), "The data directory is encrypted. Nothing in it can be read without this key.\n")
		return err
	}
	return cmd
}

func newRekey() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rekey",
		Short: "Change the key or passphrase of a stopped node",
		Long: `Change the key or passphrase of a stopped node. No data is rewritten, so the old
one still opens this data directory for whoever has an earlier copy of it. On
buckets, the old one is also still the one that a new machine needs.`,
		Example: `  fluidfs rekey --key-file old.key --new-key-file new.key
  fluidfs rekey --ask-passphrase --ask-new-passphrase`,
		Args: cli.Args(0, 0),
	}
	cmd.Flags().SortFlags = false
	dataDir := cli.DataFlag(cmd.Flags())
	oldKey := keyFlags(cmd, "the `FILE` with the present key or passphrase")
	newKey := newSecretFlags(cmd, "new-key-file", "ask-new-passphrase", "the `FILE` with the new one")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		dir, err := dataDir()
		if err != nil {
			return err
		}
		old, err := oldKey.required()
		if err != nil {
			return err
		}
		next, err := newKey.required()
		if err != nil {
			return err
		}
		if err := node.Rekey(dir, old, next); err != nil {
			return err
		}
		_, err = io.WriteString(cmd.OutOrStdout(), "The key has changed. Start the node with the new one.\n")
		return err
	}
	return cmd
}
