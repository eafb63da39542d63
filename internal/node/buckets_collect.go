package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/ledger"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// A collection on buckets has a cluster's four steps (collect.go), but one node takes them
// all. Any node may, at any time: it sweeps the buckets for all, and its own disk for itself.

const (
	// collectFirstAfter is short, since a laptop's whole run may be.
	collectFirstAfter = time.Minute
	// sweepAtMostEvery spaces the sweeps in the background, since each costs requests.
	sweepAtMostEvery = time.Hour
)

// collectingAlone is what a node on buckets remembers of collections.
type collectingAlone struct {
	turn    sync.Mutex // tried, never waited for; guards the next three
	owed    bool       // there is garbage that no sweep has removed
	sweptAt time.Time
	blobs   int64 // in the store after the last sweep

	failure atomic.Pointer[error] // of the last collection
}

// Collect implements control.Collector.
func (n *BucketNode) Collect(ctx context.Context, keep *time.Duration) (control.Collection, error) {
	if err := checkKeep(keep); err != nil {
		return control.Collection{}, err
	}
	if err := lockTurn(ctx, &n.collecting.turn); err != nil {
		return control.Collection{}, err
	}
	defer n.collecting.turn.Unlock()
	expired, err := n.expire(ctx, keep, true)
	if err != nil {
		return control.Collection{}, fmt.Errorf("nothing is removed unless the log can be read (see fluidctl status): %w", err)
	}
	swept, err := n.sweep(ctx, true)
	n.collecting.failure.Store(&err)
	c := control.Collection{
		ExpiredVersions: int64(expired.Versions), ExpiredFiles: int64(expired.Inodes),
		FreedBytes: swept.FreedBytes + swept.BucketBytes, FreedBucketBytes: swept.BucketBytes,
		HeldBackBy: n.roster().names(expired.HeldBackBy), Failures: []string{},
		Nodes: []control.Swept{{Node: n.config.Name, Up: true, FreedBytes: swept.FreedBytes}},
	}
	if err != nil {
		c.Failures = append(c.Failures, err.Error())
	}
	return c, ctx.Err()
}

func (n *BucketNode) expire(ctx context.Context, keep *time.Duration, thorough bool) (volume.Expired, error) {
	if thorough {
		if err := n.catchUp(ctx); err != nil {
			return volume.Expired{}, err
		}
	}
	before := n.roll.Load()
	retention, err := meta.ParseRetention(before.Retention)
	if err != nil {
		return volume.Expired{}, err
	}
	expired, err := n.volume.Expire(ctx, ident.Top, volume.Expiry{
		Retention: retention, Keep: keep, Thorough: thorough,
		Census: func(ctx context.Context) (census meta.Census, _ error) {
			err := n.catchUp(ctx)
			roll := n.roll.Load()
			if err == nil && roll.Retention != before.Retention {
				err = errors.New("the retention has just been changed: try again")
			}
			for _, m := range roll.Present() {
				census.Members = append(census.Members, m.ID)
			}
			census.LastNode = roll.Last()
			return census, err
		},
	})
	n.collecting.owed = n.collecting.owed || expired.Versions > 0 || err != nil
	return expired, err
}

// sweep takes the last three steps.
func (n *BucketNode) sweep(ctx context.Context, thorough bool) (swept replication.Swept, err error) {
	c := &n.collecting
	defer func() {
		c.owed, c.sweptAt, c.blobs = err != nil || swept.Surplus > 0, time.Now(), n.store.Usage().Blobs
	}()
	if err := n.catchUp(ctx); err != nil {
		return swept, err
	}
	number := max(n.blobs.Collection(), n.infoOf(ident.Top).Collection) + 1
	if err := n.blobs.Learn(number); err != nil {
		return swept, err
	}
	if err := n.volume.BeginCollection(ctx, ident.Top, number); err != nil {
		return swept, err
	}
	return n.blobs.Sweep(ctx, replication.Sweep{
		Number: number, Containers: []ident.Container{ident.Top}, Thorough: thorough, Uncommitted: n.volume.Uncommitted,
		Confirm: func(context.Context) error { return nil }, // this log never goes back
	})
}

// keepCollecting commits nothing, and so costs no request, while nothing is due.
func (n *BucketNode) keepCollecting(ctx context.Context) error {
	c := &n.collecting
	for began, rest := time.Now(), collectFirstAfter; wait.For(ctx, rest) == nil; rest = collectEvery {
		if n.outage() != nil || !c.turn.TryLock() {
			continue
		}
		_, err := n.expire(ctx, nil, false)
		// The blobs of failed writes leave no trace in the log.
		untidy := n.store.Usage().Blobs != c.blobs && min(time.Since(began), time.Since(c.sweptAt)) >= tidyAtLeastEvery
		if err != nil || !c.owed && !untidy {
			c.failure.Store(&err)
		} else if time.Since(c.sweptAt) >= sweepAtMostEvery {
			_, err = n.sweep(ctx, false)
			c.failure.Store(&err)
		}
		c.turn.Unlock()
	}
	return nil
}

// spaceWarnings say what keeps space in the buckets from coming back.
func (n *BucketNode) spaceWarnings(log ledger.Status) (warnings []string) {
	sleepers, _ := from(n.Node, ident.Top, meta.Tree.Sleepers) // status has to answer
	if names := n.roster().names(slices.DeleteFunc(sleepers, n.roll.Load().Removed)); len(names) > 0 {
		warnings = append(warnings, fmt.Sprintf("collection has long been held back by %s: old versions are kept until a node "+
			"has seen them replaced. Mount there for a moment, or see fluidctl node remove.", listed(names)))
	}
	if err := n.collecting.failure.Load(); err != nil && *err != nil {
		warnings = append(warnings, fmt.Sprintf("the last collection failed on this node: %v.", *err))
	}
	if log.Overdue {
		warnings = append(warnings, "the log in the buckets grows, since no node has finished a snapshot of it lately: leave this one running until that is done.")
	}
	return warnings
}
