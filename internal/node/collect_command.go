package node

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/node/internal/collectpb"
	"github.com/fluidfs/fluidfs/internal/wait"
)

// commitPatience is how long a collection waits for the deletions that came just before it.
const commitPatience = 3 * time.Second

// Collect implements control.Collector.
func (n *ClusterNode) Collect(ctx context.Context, keep *time.Duration) (control.Collection, error) {
	if err := checkKeep(keep); err != nil {
		return control.Collection{}, err
	}
	for began := time.Now(); n.volume.Backlog().Ops > 0 && time.Since(began) < commitPatience; {
		if err := wait.For(ctx, backlogPollInterval); err != nil {
			return control.Collection{}, err
		}
	}
	epoch := n.host.Epoch()
	driver := n.driverIn(epoch)
	if driver == 0 {
		return control.Collection{}, errors.New("no core node is in reach: reconnect, or see fluidctl evict for room in the cache")
	}
	report, err := n.collectorOn(driver).Collect(ctx, &collectpb.CollectRequest{ByCommand: true, KeepNanos: (*int64)(keep)})
	if err != nil {
		return control.Collection{}, errors.New(status.Convert(err).Message())
	}
	c := control.Collection{
		ExpiredVersions: report.GetExpiredVersions(), ExpiredFiles: report.GetExpiredInodes(),
		HeldBackBy: []string{}, Failures: append([]string{}, report.GetFailures()...),
	}
	epoch = n.host.Epoch()
	for _, id := range report.GetHeldBackBy() {
		c.HeldBackBy = append(c.HeldBackBy, nameOf(epoch, ident.Node(id)))
	}
	for _, swept := range report.GetNodes() {
		name := nameOf(epoch, ident.Node(swept.GetNode()))
		c.FreedBytes += swept.GetFreedBytes()
		c.Nodes = append(c.Nodes, control.Swept{Node: name, Up: !swept.GetDown(), FreedBytes: swept.GetFreedBytes(), SurplusBlobs: swept.GetSurplus()})
		if swept.GetFailure() != "" {
			c.Failures = append(c.Failures, fmt.Sprintf("on %s: %s", name, swept.GetFailure()))
		}
	}
	return c, nil
}

func checkKeep(keep *time.Duration) error {
	if keep != nil && *keep < 0 {
		return fmt.Errorf("--keep %v is negative: give 0s to keep nothing but what is current", *keep)
	}
	return nil
}

// lockTurn waits for a collection that is under way, but not for longer than ctx.
func lockTurn(ctx context.Context, turn *sync.Mutex) error {
	for !turn.TryLock() {
		if err := wait.For(ctx, backlogPollInterval); err != nil {
			return err
		}
	}
	return nil
}
