package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/node"
	"github.com/fluidfs/fluidfs/internal/rpc"
)

const nodeHelp = `

The first start founds a cluster or, with --join, joins one. The data directory
remembers the node's name, site, keys and addresses, so a restart needs none of
those flags. Without --listen or --join the node listens on loopback only; start
it again with --listen to let other machines join.

With --bucket there is no cluster. The directory is kept, encrypted, in one, three
or five S3 buckets, which are remembered too. Each machine that has their URLs and
the key shares it. A URL is s3://BUCKET/PREFIX or https://HOST/BUCKET/PREFIX, and
credentials come from the AWS variables, or from the profile in URL?profile=NAME.

The node stays in the foreground. On SIGTERM or Ctrl-C it commits what it can
and exits. Every flag can also be set by a variable: FLUIDFS_CACHE_SIZE for
--cache-size. So can a key of the configuration file: cache-size = "10GiB".`

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "fluidfs",
		Short: "One directory, mounted at many sites",
		Long: `One directory, mounted at many sites. This program runs a node, and fluidctl
inspects and commands it.

A setting is taken from its flag, else its variable, else the configuration file.
That is TOML, and its keys are the flags of fluidfs mount:

  site = "london"
  cache-size = "50GiB"

A line of /etc/fstab names the data directory, and has those flags as options:

  /var/lib/fluidfs /mnt/fluid fuse.fluidfs _netdev,allow_other,cache-size=50G 0 0`,
		Example: `  fluidfs mount ~/fluid
  fluidfs mount ~/fluid --site tokyo --join TOKEN`,
	}
	mount := newMount()
	for _, cmd := range []*cobra.Command{mount, newServe(), newRecover(), newEncrypt(), newRekey()} {
		cli.ConfigFlag(cmd.Flags(), mount.Flags())
		root.AddCommand(cmd)
	}
	root.AddCommand(newDemo())
	return root
}

func newMount() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mount DIR",
		Short: "Run a node and mount the file system at DIR",
		Long:  "Run a node and mount the file system at DIR, which is made if need be." + nodeHelp,
		Example: `  # On one machine:
  fluidfs mount ~/fluid

  # So that others can join:
  fluidfs mount ~/fluid --site london --listen london.example.com:` + node.DefaultPort + `

  # On another, with a token from "fluidctl invite":
  fluidfs mount ~/fluid --site tokyo --join TOKEN

  # On a laptop, which works offline, with one from "fluidctl invite --edge":
  fluidfs mount ~/fluid --join TOKEN

  # With no servers, on each machine:
  fluidfs mount ~/fluid --key-file ~/fluid.key --bucket URL --bucket URL --bucket URL`,
		Args:              cli.Args(1, 1),
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
	}
	daemon := nodeFlags(cmd)
	allowOther := cmd.Flags().Bool("allow-other", false, "let other users into the mount, as far as file permissions allow")
	readOnly := cmd.Flags().Bool("read-only", false, "refuse all changes through the mount")
	subdir := cmd.Flags().String("subdir", "/", "mount only the directory at this `PATH` of the file system")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		d, err := daemon()
		if err != nil {
			return err
		}
		if args[0] == "" {
			return errors.New("the mount point is empty: name a directory, or use fluidfs serve")
		}
		if !path.IsAbs(*subdir) {
			return fmt.Errorf("--subdir %q is not a path from the top of the file system: write it like /projects", *subdir)
		}
		d.MountDir, d.AllowOther, d.ReadOnly = args[0], *allowOther, *readOnly
		d.Subdir = strings.TrimSuffix(path.Clean(*subdir), "/")
		return runNotifying(cmd.Context(), d)
	}
	return cmd
}

func newServe() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "serve",
		Short:   "Run a node without a mount",
		Long:    "Run a node without a mount. It needs no FUSE." + nodeHelp,
		Example: `  fluidfs serve --data /srv/fluidfs --site virginia --join TOKEN`,
		Args:    cli.Args(0, 0),
	}
	daemon := nodeFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		d, err := daemon()
		if err != nil {
			return err
		}
		return runNotifying(cmd.Context(), d)
	}
	return cmd
}

// nodeFlags adds the flags of any node to cmd. The function that it returns
// checks them, once they have been parsed.
func nodeFlags(cmd *cobra.Command) func() (node.Daemon, error) {
	var d node.Daemon
	cacheSize := cli.Size(node.DefaultCacheBytes)
	var upload, download cli.Size
	flags := cmd.Flags()
	flags.SortFlags = false
	dataDir := cli.DataFlag(flags)
	key := keyFlags(cmd, "keep the data directory encrypted, with the key or passphrase in this `FILE`; every start needs it, and buckets have the same")
	flags.StringVar(&d.Name, "name", "", "the name of this `NODE`, fixed at its first start (default: the host's name)")
	flags.StringVar(&d.Site, "site", "", "the `SITE` that it shares with nodes nearby, fixed at its first start (default: its name)")
	flags.StringVar(&d.Listen, "listen", "", "listen for other nodes on `HOST:PORT` (default: loopback, or :"+node.DefaultPort+" with --join; an edge takes any port if that is in use)")
	flags.StringVar(&d.Advertise, "advertise", "", "the `HOST:PORT` at which other nodes reach this one, if not the one it listens on")
	flags.StringVar(&d.Join, "join", "", "join the cluster that made this `TOKEN`")
	checkBuckets := bucketFlags(flags, &d.Buckets)
	flags.StringVar(&d.API, "api", "", "serve the API to holders of tokens on `HOST:PORT` (default: off)")
	flags.IntVar(&d.APICallsPerSecond, "api-rate", rpc.DefaultCallsPerSecond, "how many `CALLS` a second each token may make; 0 is no limit")
	flags.Var(&cacheSize, "cache-size", "the most to keep of content that is only cached here, such as 512MiB or 10G")
	flags.Var(&upload, "upload-limit", "send at most this much file content a second, such as 2MiB; 0 is no limit")
	flags.Var(&download, "download-limit", "receive at most this much file content a second; 0 is no limit")
	flags.DurationVar(&d.Timeout, "timeout", node.DefaultTimeout, "how long a call waits for a quorum before it fails")
	flags.DurationVar(&d.DeadAfter, "dead-after", node.DefaultDeadAfter, "how long a voter may be down before a spare takes its place; give all core nodes the same")
	flags.BoolVar(&d.SyncClose, "sync-close", false, "make close, mkdir, rename and the like wait until they are committed")
	checkEventual := eventualFlags(flags, &d.Settings)
	flags.StringVar(&d.Web.Addr, "web", "", "serve the console, metrics and health on `HOST:PORT`, or off (default: 127.0.0.1:7490, or any free port of loopback)")
	flags.StringVar(&d.Web.CertFile, "web-cert", "", "serve them by TLS, with the certificate chain in this `FILE`; any address but loopback needs it")
	flags.StringVar(&d.Web.KeyFile, "web-key", "", "the `FILE` with that certificate's private key")
	cli.Paths(flags, "web-cert", "web-key")
	logger := logFlags(cmd)
	for flag, choices := range map[string][]string{
		"consistency": {"strong", "eventual"},
		"log-level":   slices.Sorted(maps.Keys(logLevels)),
		"log-format":  {"text", "json"},
	} {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)))
	}

	return func() (_ node.Daemon, err error) {
		if err := cmp.Or(checkEventual(), checkBuckets()); err != nil {
			return d, err
		}
		switch {
		case d.Timeout < time.Second:
			return d, fmt.Errorf("--timeout %v is too short: give 1s or more", d.Timeout)
		case d.DeadAfter < time.Second:
			return d, fmt.Errorf("--dead-after %v is too short: give 1s or more", d.DeadAfter)
		case d.APICallsPerSecond < 0:
			return d, fmt.Errorf("--api-rate %d is negative: give a number of calls a second, or 0 for no limit", d.APICallsPerSecond)
		case cacheSize < node.MinCacheBytes:
			return d, fmt.Errorf("--cache-size %v is too small: give %v or more", cacheSize, cli.Size(node.MinCacheBytes))
		case upload > 0 && upload < node.MinBytesPerSecond:
			return d, limitTooLow("--upload-limit", upload)
		case download > 0 && download < node.MinBytesPerSecond:
			return d, limitTooLow("--download-limit", download)
		case flags.Changed("join") && d.Join == "":
			// As after --join "$(fluidctl invite)" failed. Founding a second
			// cluster instead would go unnoticed.
			return d, errors.New("--join is empty: give the token that fluidctl invite prints")
		}
		d.CacheBytes, d.UploadBytesPerSecond, d.DownloadBytesPerSecond = int64(cacheSize), int64(upload), int64(download)
		if d.Log, err = logger(); err != nil {
			return d, err
		}
		if len(d.Buckets.Addresses) > 0 {
			key.forBuckets()
		}
		if d.Secret, err = key.optional(); err != nil {
			return d, err
		}
		d.DataDir, err = dataDir()
		return d, err
	}
}

func limitTooLow(flag string, limit cli.Size) error {
	return fmt.Errorf("%s %v is too low: give %v or more, or 0 for no limit", flag, limit, cli.Size(node.MinBytesPerSecond))
}
