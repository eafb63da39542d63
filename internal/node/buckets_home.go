package node

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/ledger"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/replication"
)

// outagePollInterval is how often a call that waits for the buckets asks how they are.
const outagePollInterval = 250 * time.Millisecond

func (n *BucketNode) containerLog(ident.Container) volume.Log { return n.ledger.Part(ledger.Container) }

func (n *BucketNode) inReach(ident.Container) bool { return n.outage() == nil }

// outage says why nothing can commit now, if that is known.
func (n *BucketNode) outage() error {
	if err := n.ledger.Status().Err; err != nil {
		return err
	}
	all := n.set.Members()
	if up := slices.DeleteFunc(n.set.Members(), isDown); len(up) < majority(len(all)) {
		return fmt.Errorf("%d of the %d buckets can be used, and %d must be", len(up), len(all), majority(len(all)))
	}
	return nil
}

func isDown(m *bucket.Member) bool { return m.Status().Err != nil }

func (n *BucketNode) glanceAtAll(ctx context.Context) error {
	if err := n.outage(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	if err := n.volume.CatchUp(ctx, ident.Top); err != nil {
		return fmt.Errorf("cannot reach the buckets: %w", err)
	}
	return nil
}

func (n *BucketNode) roster() roster {
	roll := n.roll.Load()
	return func(id ident.Node) namesake {
		if place, isBucket := replication.PlaceOf(id); isBucket {
			return namesake{name: n.set.Members()[place].Status().Address.Location()}
		}
		m := roll.Member(id)
		return namesake{m.Name, m.Site}
	}
}

func (*BucketNode) epochs() []hc.Change { return nil }

func (*BucketNode) omissions(replication.Checked) []string { return nil }

// withBuckets makes a call that waits for a ledger. That may take as long as it has to,
// as for a large snapshot, but the buckets may be out of reach for only the node's timeout.
func (n *BucketNode) withBuckets(ctx context.Context, call func(context.Context) error) error {
	var watcher sync.WaitGroup
	defer watcher.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watcher.Go(func() {
		for wellAt := time.Now(); wait.For(ctx, outagePollInterval) == nil; {
			if err := n.ledger.Status().Err; err == nil {
				wellAt = time.Now()
			} else if time.Since(wellAt) >= n.config.Timeout {
				cancel(fmt.Errorf("%w (%w)", volume.ErrTimeout, err))
			}
		}
	})
	if err := call(ctx); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

// catchUp returns once this node has all that had committed.
func (n *BucketNode) catchUp(ctx context.Context) error { return n.withBuckets(ctx, n.ledger.Barrier) }

// tell commits a command of the members'. What came of it is in the roll.
func (n *BucketNode) tell(ctx context.Context, command []byte) error {
	return n.withBuckets(ctx, func(ctx context.Context) error { return n.ledger.Part(ledger.Members).Commit(ctx, command) })
}
