package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
)

const pollInterval = 100 * time.Millisecond

// cluster is FluidFS as a target: a core node at each site and, unless there is
// only the one node, an edge at a site of its own.
type cluster struct {
	nodes  []*node
	worker *node // the last core node
	edge   *node // nil if there is none
}

// withCluster runs use on a new cluster, and adds the daemons' memory to results.
func (b *bench) withCluster(ctx context.Context, results *column, use func(*cluster) error) error {
	c := &cluster{}
	for i, s := range b.network.sites {
		n := &node{process: process{name: fmt.Sprint("core", i+1), site: s}, binDir: b.binDir, flags: slices.Clone(b.nodeFlags)}
		if i < b.sites {
			c.worker = n
		} else {
			// It has to see at once what the worker has written.
			c.edge, n.name, n.flags = n, "edge", append(n.flags, "--consistency", "strong")
		}
		c.nodes = append(c.nodes, n)
	}
	return c.run(ctx, b.dir, func() error {
		if err := use(c); err != nil {
			return err
		}
		for _, n := range c.nodes {
			if err := n.notePeak(); err != nil {
				return err
			}
			results.PeakBytes[n.name] = max(results.PeakBytes[n.name], n.peakBytes)
		}
		return nil
	})
}

// run starts the nodes under scratch, calls use, and leaves nothing of them.
func (c *cluster) run(ctx context.Context, scratch string, use func() error) (err error) {
	dir := filepath.Join(scratch, "cluster")
	for _, n := range c.nodes {
		n.dir = filepath.Join(dir, n.name)
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, c.logs())
		}
		for _, n := range c.nodes {
			err = errors.Join(err, n.destroy())
		}
		err = errors.Join(err, os.RemoveAll(dir))
	}()
	if err := c.start(ctx); err != nil {
		return err
	}
	return use()
}

func (c *cluster) start(ctx context.Context) error {
	founder := c.nodes[0]
	if err := founder.start(ctx); err != nil {
		return err
	}
	for _, n := range c.nodes[1:] {
		token, err := founder.ctl(ctx, "invite", fmt.Sprint("--edge=", n == c.edge))
		if err != nil {
			return err
		}
		n.flags = append(n.flags, "--join", strings.TrimSpace(token))
		if err := n.start(ctx); err != nil {
			return err
		}
	}
	return c.settle(ctx)
}

func (c *cluster) logs() (err error) {
	for _, n := range c.nodes {
		err = errors.Join(err, n.lastWords())
	}
	return err
}

func (c *cluster) root() string { return c.worker.mount() }

func (c *cluster) commit(ctx context.Context) error {
	_, err := c.worker.ctl(ctx, "sync")
	return err
}

// settle asks each node about itself, since what it knows of the others lags.
func (c *cluster) settle(ctx context.Context) error {
	return await(ctx, "the cluster has settled", pollInterval, func() (bool, error) {
		for _, n := range c.nodes {
			status, err := ask[control.Status](ctx, n, "status")
			down := slices.ContainsFunc(status.Nodes, func(m control.Member) bool { return !m.Up })
			if err != nil || !status.Settled || down || len(status.Nodes) < len(c.nodes) {
				return false, err
			}
		}
		return true, nil
	})
}

// coldView is dir at the edge, emptied of its content.
func (c *cluster) coldView(ctx context.Context, dir string) (string, error) {
	if c.edge == nil {
		return dir, nil
	}
	dir = filepath.Join(c.edge.mount(), filepath.Base(dir))
	// One eviction may not do: the last step's read-ahead may still be arriving.
	// It comes after the question, which may itself fetch parts of recipes.
	return dir, await(ctx, "the edge holds nothing", pollInterval, func() (bool, error) {
		placement, err := ask[control.Placement](ctx, c.edge, "status", dir)
		if err == nil {
			_, err = c.edge.ctl(ctx, "evict", dir)
		}
		return placement.LocalBytes == 0, err
	})
}

func (c *cluster) discard(ctx context.Context, dir string) error {
	if ctx.Err() != nil {
		return nil // the daemons are dead, and dir goes with their data
	}
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	if err := c.commit(ctx); err != nil {
		return err
	}
	return c.settle(ctx)
}
