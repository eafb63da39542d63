package node

import (
	"context"
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ledger"
	"github.com/fluidfs/fluidfs/internal/node/internal/members"
	"github.com/fluidfs/fluidfs/internal/volume"
)

// Sync also fetches what other nodes have committed, since nothing else is sure to.
func (n *BucketNode) Sync(ctx context.Context, progress func(control.Progress)) error {
	if err := n.ledger.Status().Err; errors.Is(err, ledger.ErrTwin) {
		return ledger.ErrTwin
	}
	synced := n.Node.Sync(ctx, progress)
	if synced != nil && !errors.Is(synced, volume.ErrForked) {
		return synced
	}
	if err := n.catchUp(ctx); err != nil {
		return errors.Join(synced, fmt.Errorf("all work is committed, but that of other nodes cannot be fetched (see fluidctl status): %w", err))
	}
	return synced
}

// Check also sees to it that every bucket has the log.
func (n *BucketNode) Check(ctx context.Context, path string, progress func(control.Progress), found func(control.Finding)) (control.Checked, error) {
	sum, err := n.Node.Check(ctx, path, progress, found)
	if err != nil {
		return sum, err
	}
	if err = n.outage(); err == nil {
		err = n.withBuckets(ctx, n.ledger.Repair)
	}
	if err != nil {
		sum.Sound, sum.Warnings = false, append(sum.Warnings, fmt.Sprintf("not every bucket is known to have the whole log: %v.", err))
	}
	return sum, ctx.Err()
}

// RemoveNode ends a membership, so that versions are no longer kept for it.
func (n *BucketNode) RemoveNode(ctx context.Context, name string, acceptLoss bool, _ func(control.Progress)) (control.Outcome, error) {
	outcome := control.Outcome{Warnings: []string{}}
	if err := n.catchUp(ctx); err != nil {
		return outcome, err
	}
	switch m, found := n.roll.Load().Named(name); {
	case !found:
		return outcome, fmt.Errorf("the directory has no node named %q: fluidctl status lists the nodes", name)
	case m.ID == n.id:
		return outcome, errors.New("a node cannot remove itself: run fluidctl unmount here, and then this command on another")
	case !acceptLoss:
		return outcome, fmt.Errorf("%s may have changes that it never committed, which only it can tell: run fluidctl unmount there if you can, and give --accept-loss", name)
	default:
		outcome.Warnings = append(outcome.Warnings, name+" still has the directory's key: to keep it out, revoke its credentials at the buckets.")
		return outcome, n.tell(ctx, members.Remove(m.ID))
	}
}

// AmendPolicy changes the retention, which is all the policy that there is to change.
func (n *BucketNode) AmendPolicy(ctx context.Context, name string, a control.Amendment) error {
	switch {
	case name != "/":
		return fmt.Errorf("%q is not a container: a directory in buckets has only one, at its top", name)
	case a.Durability != nil:
		return errors.New("how buckets keep content is fixed when their directory is founded, by fluidfs mount --erasure")
	case a.AutoFailover != nil:
		return errNoVoters
	case a.Retention == nil:
		return nil
	}
	retention, err := storedRetention(*a.Retention)
	if err == nil {
		err = n.catchUp(ctx)
	}
	if err == nil {
		err = n.tell(ctx, members.Retain(retention, n.roll.Load().Revision))
	}
	if err == nil && n.roll.Load().Retention != retention {
		return errors.New("another node has just changed the retention: see fluidctl container list, and try again")
	}
	return err
}

// Ready is a ClusterNode's.
func (n *BucketNode) Ready() error {
	switch {
	case n.health.Err() != nil:
		return errStopping
	case !n.config.eventual() && n.outage() != nil:
		return errNoQuorum
	}
	return nil
}
