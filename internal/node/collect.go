package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/node/internal/collectpb"
)

// A collection has four steps:
//
//	expire  each container drops the versions that its retention lets go
//	begin   each node learns the next number, and from then on keeps what it vouches for
//	log     each container logs the number, and from then on turns back older receipts
//	sweep   each node removes what no container needs
//
// The first core node that is up drives. That only saves work: two drivers, or one that
// dies, do no harm, since each node checks for itself that its sweep is safe.

const (
	// containersAtOnce bounds the containers that a collection wakes together.
	containersAtOnce = 16
	// A collection in the background waits, up to a day, for content that has been on its
	// way to its holders for longSecuring. For a disk that is filling it waits only for
	// content that is on its way again, which could otherwise be turned back for ever.
	longSecuring = 30 * time.Second
	// Collections in the background take at most one part in so many of the time.
	routineShare, pressedShare = 20, 3
)

// driver is what a node remembers of the collections that it has driven.
type driver struct {
	turn   sync.Mutex // tried, never waited for; guards the rest
	owed   bool       // something has expired that no sweep has followed
	putOff time.Time  // since when, or zero
	ended  time.Time  // the last one that swept
	took   time.Duration
}

// driverIn returns the node that is to drive, or zero if no core node is in reach.
func (n *ClusterNode) driverIn(epoch hc.Epoch) ident.Node {
	for _, node := range epoch.Nodes {
		if !node.Edge && n.isUp(node.ID) {
			return node.ID
		}
	}
	return 0
}

// drive runs a collection, or as much of one as is worth while.
func (n *ClusterNode) drive(ctx context.Context, request *collectpb.CollectRequest) (*collectpb.Report, error) {
	d, report := &n.collecting.driver, new(collectpb.Report)
	if request.GetByCommand() {
		if err := lockTurn(ctx, &d.turn); err != nil {
			return nil, err
		}
	} else if !d.turn.TryLock() {
		return report, nil
	}
	defer d.turn.Unlock()
	// Expiry also dates the containers, so in the background it runs even if no sweep can follow.
	unstable := n.checkStable(n.host.Epoch())
	if unstable != nil && request.GetByCommand() {
		return nil, unstable
	}
	n.expireAll(ctx, request, report)
	d.owed = d.owed || report.GetExpiredVersions() > 0 || len(report.GetFailures()) > 0 || request.GetUntidy()
	if !request.GetByCommand() && (!d.owed || d.resting(request.GetPressed())) {
		return report, nil
	} else if unstable != nil {
		return nil, unstable
	}

	began := time.Now()
	number, uploader := n.survey(ctx, request.GetPressed())
	if uploader != 0 && !request.GetByCommand() {
		if d.putOff = cmp.Or(d.putOff, began); began.Sub(d.putOff) < tidyAtLeastEvery {
			return nil, fmt.Errorf("%s is still storing a long write", nameOf(n.host.Epoch(), uploader))
		}
	}
	var err error
	if report.Nodes, err = n.sweepAll(ctx, number, request.GetByCommand()); err != nil {
		return nil, err
	}
	d.owed, d.putOff, d.ended, d.took = false, time.Time{}, time.Now(), time.Since(began)
	return report, nil
}

func (d *driver) resting(pressed bool) bool {
	if pressed {
		return time.Since(d.ended) < (pressedShare-1)*d.took
	}
	return time.Since(d.ended) < (routineShare-1)*d.took
}

// expireAll goes on past containers that fail.
func (n *ClusterNode) expireAll(ctx context.Context, request *collectpb.CollectRequest, report *collectpb.Report) {
	var mu sync.Mutex
	var all errgroup.Group
	all.SetLimit(containersAtOnce)
	for _, c := range n.host.Epoch().Containers {
		all.Go(func() error {
			expired, err := n.expire(ctx, c.ID, (*time.Duration)(request.KeepNanos), request.GetByCommand())
			mu.Lock()
			defer mu.Unlock()
			report.ExpiredVersions += int64(expired.Versions)
			report.ExpiredInodes += int64(expired.Inodes)
			for _, id := range expired.HeldBackBy {
				report.HeldBackBy = append(report.HeldBackBy, uint64(id))
			}
			if err != nil && !n.host.Epoch().Removed(c.ID) {
				report.Failures = append(report.Failures, fmt.Sprintf("in %s: %v", n.label(c), err))
			}
			return nil
		})
	}
	_ = all.Wait()
	slices.Sort(report.Failures)
	slices.Sort(report.HeldBackBy)
	report.HeldBackBy = slices.Compact(report.HeldBackBy)
}

// checkStable refuses while commits may yet come back to a container: only nodes that are
// out of reach know which blobs those need.
func (n *ClusterNode) checkStable(epoch hc.Epoch) error {
	for _, c := range epoch.Containers {
		if c.Unstable() {
			return fmt.Errorf("%s is unstable, and files may yet come back to it: start %s, or see fluidctl container declare-lost",
				n.label(c), cmp.Or(listed(namesOf(epoch, c.Failover.Awaited)), "its old voters"))
		}
	}
	return nil
}

// onEveryNode calls those that are up side by side, itself among them, and returns the rest.
func (n *ClusterNode) onEveryNode(call func(ident.Node, collectpb.CollectorServer)) (down []ident.Node) {
	var calls sync.WaitGroup
	defer calls.Wait()
	for _, node := range n.host.Epoch().Nodes {
		if n.isUp(node.ID) {
			calls.Go(func() { call(node.ID, n.collectorOn(node.ID)) })
		} else {
			down = append(down, node.ID)
		}
	}
	return down
}

// survey returns a number that no node in reach knows, and a node with a write to wait for, if any.
func (n *ClusterNode) survey(ctx context.Context, pressed bool) (number uint64, uploader ident.Node) {
	ctx, cancel := context.WithTimeout(ctx, n.config.Timeout)
	defer cancel()
	var mu sync.Mutex
	n.onEveryNode(func(id ident.Node, node collectpb.CollectorServer) {
		reply, _ := node.Survey(ctx, new(collectpb.Nothing)) // one that does not say will fail its sweep
		mu.Lock()
		defer mu.Unlock()
		number = max(number, reply.GetCollection())
		if reply.GetRepeating() || !pressed && time.Duration(reply.GetSecuringNanos()) >= longSecuring {
			uploader = id
		}
	})
	return number + 1, uploader
}

// sweepAll takes the last three steps.
func (n *ClusterNode) sweepAll(ctx context.Context, number uint64, thorough bool) (swept []*collectpb.Swept, _ error) {
	n.onEveryNode(func(id ident.Node, node collectpb.CollectorServer) {
		ctx, cancel := context.WithTimeout(ctx, 2*n.config.Timeout)
		defer cancel()
		if _, err := node.Begin(ctx, &collectpb.BeginRequest{Collection: number}); err != nil {
			n.config.Log.Debug("a node has not begun a collection", "node", id, "cause", err)
		}
	})
	containers, err := n.logEverywhere(ctx, number)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	down := n.onEveryNode(func(id ident.Node, node collectpb.CollectorServer) {
		reply, err := node.Sweep(ctx, &collectpb.SweepRequest{Collection: number, Containers: containers, Thorough: thorough})
		if err != nil {
			reply = &collectpb.Swept{Failure: status.Convert(err).Message()}
		}
		mu.Lock()
		defer mu.Unlock()
		reply.Node, swept = uint64(id), append(swept, reply)
	})
	for _, id := range down {
		swept = append(swept, &collectpb.Swept{Node: uint64(id), Down: true})
	}
	slices.SortFunc(swept, func(a, b *collectpb.Swept) int { return cmp.Compare(a.GetNode(), b.GetNode()) })
	return swept, ctx.Err()
}

// logEverywhere returns all the containers that there were at a moment when each had a
// number. One that is made later takes it from its parent: see inheritCollection.
func (n *ClusterNode) logEverywhere(ctx context.Context, number uint64) (logged []uint64, _ error) {
	for {
		epoch, err := n.latestEpoch(ctx)
		if err == nil {
			err = n.checkStable(epoch)
		}
		if err != nil {
			return nil, err
		}
		logs, ctx := errgroup.WithContext(ctx)
		logs.SetLimit(containersAtOnce)
		before := logged
		for _, c := range epoch.Containers {
			if _, done := slices.BinarySearch(before, uint64(c.ID)); done {
				continue
			}
			logged = append(logged, uint64(c.ID)) // ids only rise
			logs.Go(func() error {
				if err := n.volume.BeginCollection(ctx, c.ID, number); err != nil && !n.host.Epoch().Removed(c.ID) {
					return fmt.Errorf("nothing is removed unless every container can be read, and %s cannot: %w", n.label(c), err)
				}
				return nil
			})
		}
		if err := logs.Wait(); err != nil || len(logged) == len(before) {
			return logged, err
		}
	}
}

// inheritCollection comes before a new container has a name, and so any content. It would
// otherwise accept receipts that a collection which never heard of it has outlived.
func (n *ClusterNode) inheritCollection(ctx context.Context, child, parent ident.Container) error {
	group := n.host.Group(parent)
	if group == nil {
		return errors.New("its parent is not on this node")
	}
	if err := n.awaitLog(ctx, group); err != nil {
		return err
	}
	if number := n.infoOf(parent).Collection; number > 0 {
		return n.volume.BeginCollection(ctx, child, number)
	}
	return nil
}
