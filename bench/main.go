// Bench times everyday work on FluidFS, beside any other mounted directories.
//
//	go run ./bench ext4=/var/tmp
//	go run ./bench --sites 3 --rtt 80ms --groups tree
//	go run ./bench --groups scale --rounds 1
//	go run ./bench --groups hierarchy
//	go run ./bench --groups api
//	go run ./bench --groups erasure
//	go run ./bench --groups upkeep
//
// It builds the commands, runs a cluster of its own through them, checks every
// result, and removes all that it made.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
)

const (
	// ownName heads FluidFS's column.
	ownName  = "FluidFS"
	maxSites = 16
)

var allGroups = []string{"tree", "git", "big", "sqlite", "scale", "hierarchy", "api", "erasure", "upkeep"}

type options struct {
	others []directory
	groups []string
	rounds int
	warm   bool
	json   bool

	sites     int
	rtt       time.Duration
	nodeFlags []string
	binDir    string
	scratch   string

	tree        string
	bigSize     cli.Size
	reads       int
	commits     int
	scaleFiles  int
	scaleSize   cli.Size
	upkeepFiles int
	scenarios   []string
	clients     int
	puts        int
}

func main() {
	// The signals stay caught to the end, so that a second Ctrl-C, or a closed
	// pipe, does not cut the cleaning short.
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	status := cli.Execute(ctx, newCommand())
	stop()
	os.Exit(status)
}

func newCommand() *cobra.Command {
	o := options{bigSize: 1 << 30, scaleSize: 1 << 30}
	cmd := &cobra.Command{
		Use:   "bench [NAME=DIR ...]",
		Short: "Time everyday work on FluidFS, beside any other mounted directories",
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := errors.Join(o.addOthers(args), o.check()); err != nil {
				return err
			}
			r, err := run(cmd.Context(), o, cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			if o.json {
				return r.writeJSON(cmd.OutOrStdout())
			}
			return r.writeMarkdown(cmd.OutOrStdout())
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringSliceVar(&o.groups, "groups", []string{"tree", "git", "big", "sqlite"}, "what to run: a `LIST` from "+strings.Join(allGroups, ", "))
	f.IntVar(&o.rounds, "rounds", 3, "how many times to run each step")
	f.BoolVar(&o.warm, "warm", false, "leave the kernel's caches alone before cold steps")
	f.BoolVar(&o.json, "json", false, "print JSON, with the time of every round")
	f.IntVar(&o.sites, "sites", 1, "how many core nodes to run; the work is done at the last")
	f.DurationVar(&o.rtt, "rtt", 0, "the round trip between any two sites (hierarchy: 80ms unless given); needs root")
	f.StringArrayVar(&o.nodeFlags, "node-flag", nil, "a `FLAG` for every daemon, as in --node-flag=--sync-close; may be repeated")
	f.StringVar(&o.binDir, "bin", "", "take fluidfs and fluidctl from `DIR` instead of building them")
	f.StringVar(&o.scratch, "scratch", "/var/tmp", "keep the nodes' data under `DIR`, on the disk to be measured")
	f.StringVar(&o.tree, "tree", "", "the `DIR` to make the archive from (default $GOROOT/src)")
	f.Var(&o.bigSize, "big-size", "the size of the big file, in whole MiB")
	f.IntVar(&o.reads, "reads", 5000, "how many random reads to make")
	f.IntVar(&o.commits, "commits", 300, "how many synced edits, and how many SQLite commits, to make")
	f.IntVar(&o.scaleFiles, "scale-files", 100_000, "scale: compare this many files with ten times as many")
	f.Var(&o.scaleSize, "scale-size", "scale: compare a file of this size, in whole MiB, with one ten times as large")
	f.IntVar(&o.upkeepFiles, "upkeep-files", 1_000_000, "upkeep: how many files to check and collect")
	f.StringSliceVar(&o.scenarios, "scenarios", scenarioNames(), "hierarchy: what to run, as a `LIST`")
	f.IntVar(&o.clients, "clients", 64, "api: how many clients to run, each with a connection of its own")
	f.IntVar(&o.puts, "puts", 300, "api: how many Puts each client makes in a step")
	return cmd
}

func (o *options) addOthers(args []string) error {
	names := []string{ownName}
	for _, arg := range args {
		name, path, _ := strings.Cut(arg, "=")
		if name == "" || path == "" {
			return fmt.Errorf("%q is not NAME=DIR, as in ext4=/var/tmp", arg)
		}
		if slices.Contains(names, name) {
			return fmt.Errorf("the name %q is taken: give each target its own", name)
		}
		d, err := newDirectory(name, path)
		if err != nil {
			return err
		}
		names, o.others = append(names, name), append(o.others, d)
	}
	return nil
}

func (o *options) check() error {
	for _, group := range o.groups {
		if !slices.Contains(allGroups, group) {
			return fmt.Errorf("there is no group %q: choose from %s", group, strings.Join(allGroups, ", "))
		}
	}
	for _, name := range o.scenarios {
		if !slices.Contains(scenarioNames(), name) {
			return fmt.Errorf("there is no scenario %q: choose from %s", name, strings.Join(scenarioNames(), ", "))
		}
	}
	switch {
	case len(o.scenarios) == 0:
		return fmt.Errorf("--scenarios is empty: choose from %s", strings.Join(scenarioNames(), ", "))
	case len(o.groups) == 0:
		return fmt.Errorf("--groups is empty: choose from %s", strings.Join(allGroups, ", "))
	case len(o.others) > 0 && len(everydaySteps(o.groups)) == 0:
		return errors.New("the scale, hierarchy, api, erasure and upkeep groups take no other directories: add another group, or leave out NAME=DIR")
	case min(o.rounds, o.reads, o.commits, o.scaleFiles, o.upkeepFiles, o.puts) < 1:
		return errors.New("--rounds, --reads, --commits, --scale-files, --upkeep-files and --puts must be at least 1")
	case o.clients < 1 || o.clients > maxClients:
		return fmt.Errorf("--clients must be from 1 to %d", maxClients)
	case min(o.bigSize, o.scaleSize) < blockBytes || o.bigSize%blockBytes != 0 || o.scaleSize%blockBytes != 0:
		return errors.New("--big-size and --scale-size must be a whole number of MiB, and at least 1MiB")
	case o.sites < 1 || o.sites > maxSites:
		return fmt.Errorf("--sites must be from 1 to %d", maxSites)
	case o.rtt < 0:
		return errors.New("--rtt may not be negative")
	case o.rtt > 0 && os.Geteuid() != 0:
		return errors.New("--rtt needs root, to make network namespaces: run as root, or leave it out")
	case (o.wants("hierarchy") || o.wants("erasure")) && os.Geteuid() != 0:
		return errors.New("the hierarchy and erasure groups need root, to make network namespaces: run as root, or leave them out")
	}
	return nil
}

func (o *options) wants(group string) bool { return slices.Contains(o.groups, group) }

// hasEdge says whether cold reads are made at an edge, rather than at the only node.
func (o *options) hasEdge() bool { return o.sites > 1 || o.rtt > 0 }
