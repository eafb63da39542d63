package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
)

const (
	nodesPerSite = 3
	defaultRTT   = 80 * time.Millisecond

	// scenarioLimit turns a hang into a failure.
	scenarioLimit = 5 * time.Minute
	// glanceInterval is long, since a command takes CPU from the daemons.
	glanceInterval = time.Second
	timelineStep   = 4 * time.Second
	// steadyTime is how long a steady throughput is watched for.
	steadyTime = 2 * timelineStep
)

// siteNames also name the containers that start at the sites.
var siteNames = []string{"a", "b", "c"}

// scenario is something that happens to a working cluster.
type scenario struct {
	name, title string
	pace        time.Duration
	policy      func(site string) []string // the flags of the site's container
	play        func(*stage, context.Context) ([]grid, error)
}

var scenarios = []scenario{
	{"load", "Moving load", 40 * time.Millisecond, func(string) []string { return []string{"--follow"} }, (*stage).shiftLoad},
	{"cut", "A site cut off", 40 * time.Millisecond, func(site string) []string { return []string{"--site", site, "--auto-failover"} }, (*stage).cutSite},
	{"pause", "The pause of a move", 40 * time.Millisecond, func(site string) []string { return []string{"--site", site} }, (*stage).timeMoves},
}

func scenarioNames() (names []string) {
	for _, s := range scenarios {
		names = append(names, s.name)
	}
	return names
}

// stage is a new cluster for one scenario, with a container at each site.
type stage struct {
	scenario
	cluster
	network *network
	rtt     time.Duration
	rounds  int
	say     func(format string, args ...any)

	fail    context.CancelCauseFunc // ends the scenario and kills the daemons
	clients []*client
	events  []event
}

func (b *bench) hierarchy(ctx context.Context, r *report) error {
	for _, s := range scenarios {
		if !slices.Contains(b.scenarios, s.name) {
			continue
		}
		f, err := b.perform(ctx, s)
		if err != nil {
			return fmt.Errorf("scenario %s: %w", s.name, err)
		}
		r.Figures = append(r.Figures, f)
	}
	return nil
}

func (b *bench) perform(ctx context.Context, what scenario) (f figure, err error) {
	s := &stage{scenario: what, rtt: cmp.Or(b.rtt, defaultRTT), rounds: b.rounds, say: b.say}
	if s.network, err = newNetwork(len(siteNames), s.rtt); err != nil {
		return f, err
	}
	defer s.network.close()
	for i, name := range siteNames {
		for j := range nodesPerSite {
			flags := append([]string{"--site", name}, b.nodeFlags...)
			s.nodes = append(s.nodes, &node{process: process{name: fmt.Sprint(name, j+1), site: s.network.sites[i]}, binDir: b.binDir, flags: flags})
		}
	}
	ctx, cancel := context.WithTimeoutCause(ctx, scenarioLimit, fmt.Errorf("it has not ended after %v", scenarioLimit))
	defer cancel()
	ctx, s.fail = context.WithCancelCause(ctx)
	s.say("%s: starting %d nodes.", s.name, len(s.nodes))
	err = s.run(ctx, b.dir, func() error {
		if f, err = s.measure(ctx); err != nil {
			s.fail(err) // unless it only follows from an earlier failure
			stop(s.clients)
		}
		return context.Cause(ctx)
	})
	return f, err
}

func (s *stage) measure(ctx context.Context) (f figure, err error) {
	for i, name := range siteNames {
		if err := s.container(ctx, i, "create", name, s.policy(name)...); err != nil {
			return f, err
		}
	}
	if err := s.settle(ctx); err != nil {
		return f, err
	}
	f = figure{Scenario: s.name, Title: s.title, RTTMillis: millis(s.rtt), PaceMillis: millis(s.pace)}
	start := time.Now()
	before, err := cpuTime(s.nodes)
	if err != nil {
		return f, err
	}
	if f.Grids, err = s.play(s, ctx); err != nil {
		return f, err
	}
	after, err := cpuTime(s.nodes)
	if err != nil {
		return f, err
	}
	f.BusyCPUs = float64(after-before) / float64(time.Since(start))
	f.Checked, err = s.check(ctx)
	return f, err
}

// check reads all that the clients wrote, at a node of each site that had no client.
func (s *stage) check(ctx context.Context) (writes int, err error) {
	stop(s.clients)
	s.say("%s: waiting for the cluster to settle.", s.name)
	if err := s.settle(ctx); err != nil {
		return 0, err
	}
	s.say("%s: checking the writes.", s.name)
	var readers sync.WaitGroup
	errs := make([]error, len(s.clients)*len(siteNames))
	for i, c := range s.clients {
		writes += len(c.commits())
		for site := range siteNames {
			readers.Go(func() { errs[i*len(siteNames)+site] = c.check(ctx, s.at(site)[nodesPerSite-1].mount()) })
		}
	}
	readers.Wait()
	return writes, errors.Join(errs...)
}

func (s *stage) at(site int) []*node { return s.nodes[site*nodesPerSite:][:nodesPerSite] }

// siteOf returns the site of a node, or -1.
func siteOf(node string) int {
	return slices.IndexFunc(siteNames, func(site string) bool { return strings.HasPrefix(node, site) })
}

// onward returns the site that is some steps further round the ring.
func onward(site, steps int) int { return (site + steps) % len(siteNames) }

// container runs a subcommand of fluidctl container at a site.
func (s *stage) container(ctx context.Context, site int, verb, name string, flags ...string) error {
	n := s.at(site)[0]
	_, err := n.ctl(ctx, append([]string{"container", verb, filepath.Join(n.mount(), name)}, flags...)...)
	return err
}

// awaitContainers waits until done holds for each site's container, as seen from a site.
func (s *stage) awaitContainers(ctx context.Context, from int, what string, done func(home int, c control.Container) bool) error {
	return await(ctx, what, glanceInterval, func() (bool, error) {
		list, err := ask[[]control.Container](ctx, s.at(from)[0], "container", "list")
		count := 0
		for _, c := range list {
			if home := slices.Index(siteNames, filepath.Base(string(c.Path))); home >= 0 && done(home, c) {
				count++
			}
		}
		return count == len(siteNames), err
	})
}

// employ starts a client at a site, in the container that started at home.
func (s *stage) employ(site, home int, patient bool) *client {
	c := &client{dir: filepath.Join(siteNames[home], "from-"+siteNames[site]), noise: newNoise(), pace: s.pace, patient: patient}
	c.start(s.at(site)[0].mount(), s.fail)
	s.clients = append(s.clients, c)
	return c
}

// note records that something happens now.
func (s *stage) note(format string, args ...any) time.Time {
	e := event{time.Now(), fmt.Sprintf(format, args...)}
	s.events = append(s.events, e)
	s.say("%s: %s.", s.name, e.what)
	return e.at
}

// epochs returns the changes of epoch. All nodes have this machine's clock.
func (s *stage) epochs(ctx context.Context) (events []event, err error) {
	status, err := ask[control.Status](ctx, s.nodes[0], "status")
	for _, e := range status.Epochs {
		events = append(events, event{e.Time, fmt.Sprintf("epoch %d, %s", e.Number, e.Reason)})
	}
	return events, err
}
