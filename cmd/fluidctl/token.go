package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

func (t *tool) token() *cobra.Command {
	return cli.Group("token", "Decide who may use the API", `Decide who may use the API, which nodes serve if they are started with --api.

An API token lets a program read or write part of the tree without a mount. It
does not let a node join: for that, see fluidctl invite.`,
		t.createToken(), t.listTokens(), t.revokeToken(), t.authority())
}

func (t *tool) createToken() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create",
		Short: "Print a new token",
		Long: `Print a new token, and nothing else. Run this on a core node.

The cluster keeps only its hash, so it cannot be shown again. The rights are:

  read    get, stat, list and watch
  write   create, replace, append to, rename and delete
  append  create and append to, but change nothing that is there`,
		Example: `  fluidctl token create --name phone --prefix /photos --rights read,write
  fluidctl token create --name roof --prefix /sensors/roof --rights append --ttl 87600h`,
		Args: cli.Args(0, 0),
	}
	var r control.TokenRequest
	flags := cmd.Flags()
	flags.StringVar(&r.Name, "name", "", "a `NAME` to know it by in the list")
	flags.StringVar((*string)(&r.Prefix), "prefix", "/", "allow only what is at or below this `PATH`, which starts at the top of the tree")
	flags.StringSliceVar(&r.Rights, "rights", []string{"read"}, "some of `read,write,append`")
	flags.DurationVar(&r.TTL, "ttl", 365*24*time.Hour, "how long the token lasts")
	flags.StringSliceVar(&r.Addresses, "address", nil, "where clients reach the API, as `HOST:PORT,...` (default: the nodes that serve it now)")
	cli.Scope(flags, "token")
	cmd.RunE = t.withNode(func(cmd *cobra.Command, node *control.Client, _ []string) error {
		mount, err := node.Mount(cmd.Context())
		if err != nil {
			return err
		}
		issued, err := node.CreateToken(cmd.Context(), r)
		if err != nil {
			return err
		}
		// Other commands take paths in the mount. To guess that here could widen the prefix.
		if mount.Dir != "" && bypath.Within(string(issued.Prefix), string(mount.Dir)) {
			issued.Warnings = append(issued.Warnings, fmt.Sprintf(
				"the prefix starts at the top of the tree, so this token is for what the mount shows as %s.", inMount(mount, issued.Prefix)))
		}
		cmd.PrintErr(describeWarnings(issued.Warnings))
		return show(t, cmd, issued, func(i control.IssuedToken) string { return i.Text + "\n" })
	})
	return cmd
}

func (t *tool) listTokens() *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "List the tokens, without their secrets",
		Args:  cli.Args(0, 0),
		RunE: t.withNode(func(cmd *cobra.Command, node *control.Client, _ []string) error {
			list, err := node.ListTokens(cmd.Context())
			if err != nil {
				return err
			}
			cmd.PrintErr(describeWarnings(list.Warnings))
			return show(t, cmd, list.Tokens, describeTokens)
		}),
	}
}

func describeTokens(tokens []control.Token) string {
	if len(tokens) == 0 {
		return "No tokens.\n"
	}
	rows := [][]string{{"ID", "NAME", "PREFIX", "RIGHTS", "EXPIRES"}}
	for _, t := range tokens {
		rows = append(rows, []string{
			fmt.Sprint(t.ID), either(t.Name == "", "-", cli.Name(t.Name)), cli.Name(string(t.Prefix)), strings.Join(t.Rights, ","),
			t.Expires.Local().Format(time.DateTime) + either(t.Expired, " (expired)", ""),
		})
	}
	return table(rows)
}

func (t *tool) revokeToken() *cobra.Command {
	return &cobra.Command{
		Use:   "revoke ID",
		Short: "End a token, and the calls that it has under way",
		Long: `End a token, and the calls that it has under way. Run this on a core node.

A node that is cut off from the cluster accepts the token until it is back.`,
		Args: cli.Args(1, 1),
		RunE: t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
			id, err := strconv.ParseUint(args[0], 10, 64)
			if err != nil { // it may be the secret, so it is not repeated
				return errors.New("name the token by its ID, the number that fluidctl token list shows")
			}
			outcome, err := node.RevokeToken(cmd.Context(), id)
			if err != nil {
				return err
			}
			cmd.PrintErr(describeWarnings(outcome.Warnings))
			return show(t, cmd, outcome, func(control.Outcome) string { return fmt.Sprintf("Token %d is revoked.\n", id) })
		}),
	}
}

func (t *tool) authority() *cobra.Command {
	return &cobra.Command{
		Use:   "authority",
		Short: "Print the certificate by which clients verify every node",
		Long: `Print the certificate by which clients verify every node. It is no secret.
The Go library and fluidctl do without it, since a token has its fingerprint.`,
		Example: `  fluidctl token authority > fluid.pem
  grpcurl -cacert fluid.pem -servername api.fluidfs.invalid HOST:PORT list`,
		Args: cli.Args(0, 0),
		RunE: t.withNode(func(cmd *cobra.Command, node *control.Client, _ []string) error {
			authority, err := node.Authority(cmd.Context())
			if err != nil {
				return err
			}
			return show(t, cmd, authority, func(a control.Authority) string { return a.Certificate })
		}),
	}
}
