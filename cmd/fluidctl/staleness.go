package main

import (
	"errors"
	"fmt"
	"math"
	"path"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/client"
	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/staleness"
)

const apiScheme = "api://"

func (t *tool) staleness() *cobra.Command {
	var config staleness.Config
	var targets meterTargets
	cmd := &cobra.Command{
		Use:   "staleness TARGET...",
		Short: "Measure how long old versions can still be read",
		Long: `Measure how long old versions can still be read.

One writer rewrites a small file at the first TARGET, while readers poll it at
all of them. Each TARGET is a way to the same directory: a path on a mount of any
file system, or api://HOST:PORT/PATH with a token. No node need run here.

A write's inconsistency window lasts from its return to the start of the last
read that gives an older version. The file is kept in a new directory, which is
removed afterwards. Ctrl-C ends the run early, with a report.`,
		Example: `  fluidctl staleness /mnt/core /mnt/edge
  fluidctl staleness --duration 10m api://london:7070/tmp api://tokyo:7070/tmp
  fluidctl staleness --json /mnt/nfs1 /mnt/nfs2 | jq .window_ms.p99`,
		Args: cli.Args(1, math.MaxInt),
		RunE: func(cmd *cobra.Command, args []string) error {
			defer targets.close()
			for _, arg := range args {
				if err := targets.add(arg); err != nil {
					return fmt.Errorf("%s: %w", cli.Name(arg), err)
				}
			}
			report, err := staleness.Measure(cmd.Context(), config, targets.list)
			if err != nil {
				return err
			}
			if err = show(t, cmd, report, describeStaleness); report.Leftover != "" {
				err = errors.Join(err, errors.New(report.Leftover))
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.DurationVar(&config.Duration, "duration", 30*time.Second, "how long to go on writing")
	flags.DurationVar(&config.Interval, "interval", 500*time.Millisecond, "the time from one write to the next")
	flags.IntVar(&config.Readers, "readers", 4, "how many readers to run at each target")
	flags.DurationVar(&config.Poll, "poll", 10*time.Millisecond, "the time from one of a reader's reads to the next")
	flags.DurationVar(&config.Timeout, "timeout", 5*time.Second, "how long a call may take before it counts as failed")
	flags.DurationVar(&config.Wait, "wait", 30*time.Second, "how long the first version, and the last, get to reach every reader")
	flags.BoolVar(&targets.inPlace, "in-place", false, "on a mount, overwrite the file instead of renaming a new one over it")
	flags.StringVar(&targets.sla, "consistency", "", "at API targets, make each reader and the writer a session with this `SLA` (default: the node's own)")
	cli.Scope(flags, "staleness")
	flags.StringVar(&targets.token, "token", "", "the API `TOKEN`; other users can see a flag, but not FLUIDFS_TOKEN")
	return cmd
}

// meterTargets turns arguments into targets.
type meterTargets struct {
	inPlace    bool
	token, sla string

	list    []staleness.Target
	clients []*client.Client
}

func (m *meterTargets) add(arg string) (err error) {
	open := func() (staleness.Store, error) { return staleness.Mounted{Path: arg, InPlace: m.inPlace}, nil }
	if place, ok := strings.CutPrefix(arg, apiScheme); ok {
		open, err = m.connect(place)
	}
	m.list = append(m.list, staleness.Target{Name: arg, Open: open})
	return err
}

func (m *meterTargets) connect(place string) (open func() (staleness.Store, error), err error) {
	if m.token == "" {
		return nil, errors.New("an API target needs a token: set FLUIDFS_TOKEN or --token to one that may read and write there")
	}
	addrs, dir, _ := strings.Cut(place, "/")
	// The least patience is one try at each node: more would hide an outage.
	c, err := client.New(client.Config{Token: m.token, Addrs: strings.Split(addrs, ","), Patience: time.Nanosecond})
	if err != nil {
		return nil, err
	}
	m.clients = append(m.clients, c)
	return func() (staleness.Store, error) {
		store := staleness.Remote{Client: c, Path: path.Join("/", dir)}
		if m.sla == "" {
			return store, nil
		}
		agreement, err := client.ParseSLA(m.sla)
		if err != nil {
			return nil, fmt.Errorf("--consistency: %w", err)
		}
		store.Client, err = c.Session(agreement)
		return store, err
	}, nil
}

func (m *meterTargets) close() {
	for _, c := range m.clients {
		_ = c.Close() // nothing is under way
	}
}
