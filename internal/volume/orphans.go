package volume

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	maxOrphanBytes = 4 << 20
	// orphansGoFirstFor is how long orphans that make no headway hold up the outbox.
	// It is long enough for a dead node's lease to run out.
	orphansGoFirstFor = term + 2*resendDelay
)

// orphans is what a failover has left a container to do: to propose the commands that
// were cut from this node's log (adopt.go), and to mend the transfers that it
// tore (repair.go).
type orphans struct {
	suspected wait.Bell   // the log may have gone back
	due       atomic.Bool // it did, and that has not been dealt with
	failed    atomic.Bool // a failover has come since the last repairs
	repaired  bool        // since the volume was made; only mend uses it

	// Orphans go before the outbox from when the log may have gone back until they
	// have been looked for and adopted, or have made no headway until firstTill.
	suspicions, cleared atomic.Uint64
	firstTill           atomic.Int64 // on the uptime clock
	quorumless          atomic.Bool  // they can make none, so that time does not count
}

// suspect keeps the outbox from skipping lost ops before the log has been asked for them.
func (o *orphans) suspect(now time.Duration) {
	o.progressed(now)
	o.suspicions.Add(1)
}

func (o *orphans) progressed(now time.Duration) { o.firstTill.Store(int64(now + orphansGoFirstFor)) }

func (o *orphans) goFirst(now time.Duration) bool {
	return o.cleared.Load() != o.suspicions.Load() && (o.quorumless.Load() || int64(now) < o.firstTill.Load())
}

// awaitQuorum is a barrier that orphans have to wait for, however long it takes.
func (c *Container) awaitQuorum(ctx context.Context) error {
	c.orphans.quorumless.Store(true)
	defer c.orphans.quorumless.Store(false)
	err := c.log.Barrier(ctx)
	c.orphans.progressed(c.cfg.Uptime())
	return err
}

// learnGeneration is for a state that may be unlike the last.
func (c *Container) learnGeneration(tree meta.Tree) error {
	in, err := tree.Info()
	if errors.Is(err, meta.ErrNotFound) {
		return nil
	}
	if was := c.view.generation.Swap(in.Generation); in.Generation > was && c.view.opened {
		c.orphans.failed.Store(true)
		c.orphans.due.Store(true)
	}
	return err
}

// inquire finds out, between shifts, whether there are orphans.
func (c *Container) inquire() error {
	select {
	case <-c.orphans.suspected:
		page, _, err := c.log.Orphans(1)
		if len(page) > 0 {
			c.orphans.due.Store(true)
		}
		return err
	default:
		return nil
	}
}

// mend does what failovers have left to do. It looks at the start of each shift,
// since the end of the last may have cut it short.
func (c *Container) mend(ctx context.Context) error {
	for {
		wasDue, suspicions := c.orphans.due.Swap(true), c.orphans.suspicions.Load()
		adopted, err := c.adoptAll(ctx)
		if err != nil {
			return err
		}
		if c.orphans.cleared.Store(suspicions); c.outbox.hasHole() {
			c.outbox.unblocked.Ring()
		}
		if c.view.generation.Load() != 0 && (wasDue || adopted || !c.orphans.repaired || c.orphans.failed.Load()) {
			if err := c.repair(ctx); err != nil {
				c.cfg.Log.Warn("renames between containers cannot be checked yet, after a failover", "container", c.id, "cause", err)
				if err := wait.ForOr(ctx, term, c.orphans.suspected); err != nil {
					return err
				}
				continue
			}
			c.orphans.repaired = true
		}
		c.orphans.due.Store(c.orphans.failed.Load())
		if err := c.orphans.suspected.Wait(ctx); err != nil {
			return err
		}
	}
}
