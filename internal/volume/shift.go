package volume

import (
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// logDelay is how often a new container looks for its log, which is opening.
const logDelay = 5 * time.Millisecond

// errIdle ends a shift.
var errIdle = errors.New("nothing to do")

// run works a shift whenever there is work, until the volume stops or the container
// is removed.
func (c *Container) run(g *errgroup.Group, logs func(ident.Container) Log) error {
	for c.log = logs(c.id); c.log == nil; c.log = logs(c.id) {
		if c.v.isRemoved(c.id) {
			return c.remove()
		}
		if err := wait.For(c.life, logDelay); err != nil {
			return err
		}
	}
	close(c.logOpened)
	if err := c.releaseUnsent(); err != nil {
		return err
	}
	stopPool := c.runPool(g.Go)
	for {
		if err := c.inquire(); err != nil && !wait.Closed(c.log.Removed()) {
			return err
		}
		if c.hasWork() || c.wantsShift() {
			if err := c.shift(); !errors.Is(err, errIdle) && !c.isGone() {
				return err
			}
			c.rest()
		}
		select {
		case <-c.wake:
		case <-c.outbox.added:
		case <-c.log.Removed():
			stopPool()
			return c.remove()
		case <-c.life.Done():
			return c.life.Err()
		}
	}
}

// isGone reports whether the container has been removed. The log's calls fail a
// little before it says so.
func (c *Container) isGone() bool {
	_ = wait.ForOr(c.life, retryDelay, c.log.Removed())
	return wait.Closed(c.log.Removed())
}

// releaseUnsent is for a container that has not started. Even so it may have drafts,
// of files that have been renamed into it.
func (c *Container) releaseUnsent() error {
	if c.outbox.last() != nil || c.pool.Status().Own > 0 || len(c.v.files.filter(func(f *file) bool { return f.in.Load() == c })) > 0 {
		return nil
	}
	return c.blobs.ReleaseUnsent()
}

// hasWork reports whether a shift has more to do than to keep this node's leases.
func (c *Container) hasWork() bool {
	if c.outbox.last() != nil || c.reach.cutOff.Load() || c.beats.othersLive() || c.orphans.due.Load() || c.owes() {
		return true
	}
	open, err := committed(c, meta.Tree.Transfers)
	return len(open) > 0 || err != nil
}

// wantsShift reports whether there is a start to make, or a session to keep.
func (c *Container) wantsShift() bool {
	return c.session().Live || !wait.Closed(c.started) && (c.id == ident.Top || c.wanted.Load())
}

// shift does the container's background work, until keepSessions finds it idle.
func (c *Container) shift() error {
	g, ctx := errgroup.WithContext(c.life)
	c.outbox.added.Ring()
	c.outbox.urgent.Ring()
	c.doubted.Ring()
	g.Go(func() error { return c.probe(ctx) })
	g.Go(func() error {
		if !wait.Closed(c.started) {
			if err := c.start(ctx); err != nil {
				return err
			}
		}
		for _, work := range append(c.chores(), c.keepSessions, c.resolveDoubts, c.mend) {
			g.Go(func() error { return work(ctx) })
		}
		return nil
	})
	g.Go(func() error {
		select {
		case <-c.log.Removed():
			return meta.ErrNotFound
		case <-ctx.Done():
			return ctx.Err()
		}
	})
	return g.Wait()
}

// rest frees what only a container in use needs.
func (c *Container) rest() {
	c.view.mu.RLock()
	c.view.standing.forgetAncestries()
	c.view.mu.RUnlock()
	c.contention.forget()
	if c.hasWork() {
		c.wake.Ring() // it came as the shift was ending
	}
}
