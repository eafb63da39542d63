package volume

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// reach is whether the container's quorum answers. Once a call has timed out,
// others fail at once until it does again, so that a program which touches a
// thousand files does not wait a thousand times.
type reach struct {
	cutOff   atomic.Bool
	lost     wait.Bell
	progress atomic.Uint64 // counts signs that the outbox is moving
	advances atomic.Uint64 // and that the log is
}

func (r *reach) progressed() { r.progress.Add(1) }

func (c *Container) timedOut() error {
	if c.leans() && !c.alone() && !c.reach.cutOff.Swap(true) {
		c.cfg.Log.Warn("no quorum in reach: calls fail until it is back", "container", c.id, "waited", c.cfg.Timeout)
		c.reach.lost.Ring()
		c.wake.Ring()
		c.outbox.stalled(ErrTimeout)
	}
	return ErrTimeout
}

// probe ends a cut-off when the quorum answers again.
func (c *Container) probe(ctx context.Context) error {
	for {
		if c.reach.cutOff.Load() {
			if err := c.log.Barrier(ctx); err != nil {
				return err
			}
			c.reach.cutOff.Store(false)
			c.cfg.Log.Info("the quorum is back", "container", c.id)
		}
		if err := c.reach.lost.Wait(ctx); err != nil {
			return err
		}
	}
}

// await waits for an op, or for the start. The timeout counts from the last
// progress, since a large upload may rightly take longer.
func (c *Container) await(ctx context.Context, done <-chan struct{}) error {
	if wait.Closed(done) {
		return nil
	}
	progress := c.reach.progress.Load()
	return c.wait(ctx, done, c.outbox.currentStall(), func() (<-chan struct{}, bool, error) {
		if wait.Closed(done) {
			return nil, true, nil
		}
		before := progress
		progress = c.reach.progress.Load()
		return done, progress != before, nil
	})
}

// until calls try until it returns nothing to wait for: whenever that is closed,
// and now and then besides, since what try asks of other nodes can get lost.
func (c *Container) until(ctx context.Context, try func() (wait <-chan struct{}, err error)) error {
	wait, err := try()
	if wait == nil || err != nil {
		return err
	}
	return c.wait(ctx, wait, &stall{}, func() (<-chan struct{}, bool, error) {
		wait, err := try()
		return wait, false, err
	})
}

// wait is the one place where a call waits for other nodes, and gives up.
func (c *Container) wait(ctx context.Context, wake <-chan struct{}, stall *stall,
	check func() (wake <-chan struct{}, progress bool, err error),
) error {
	tick := time.NewTicker(max(min(c.cfg.Timeout/8, repeatAfter), time.Millisecond))
	defer tick.Stop()
	advances, advanced := c.reach.advances.Load(), time.Time{}
	for since := time.Now(); time.Since(since) < c.cfg.Timeout && !c.reach.cutOff.Load(); {
		select {
		case <-wake:
		case <-tick.C:
		case <-stall.begun:
			return stall.err
		case <-c.removed:
			return meta.ErrNotFound
		case <-c.v.stopped:
			return ErrStopped
		case <-ctx.Done():
			return ctx.Err()
		}
		var progress bool
		var err error
		if wake, progress, err = check(); wake == nil || err != nil {
			return err
		}
		if progress {
			since = time.Now()
		}
		if now := c.reach.advances.Load(); now != advances {
			advances, advanced = now, time.Now()
		}
	}
	if time.Since(advanced) < min(c.cfg.Timeout/2, 2*renewEvery) {
		return ErrTimeout // it is some node that is slow, and not the quorum that is gone
	}
	return c.timedOut()
}

// barrier returns once the view holds everything that had committed.
func (c *Container) barrier(ctx context.Context) error {
	if c.reach.cutOff.Load() {
		return ErrTimeout
	}
	ctx, cancel := context.WithTimeoutCause(ctx, c.cfg.Timeout, ErrTimeout)
	defer cancel()
	err := c.log.Barrier(ctx)
	if err != nil && errors.Is(context.Cause(ctx), ErrTimeout) {
		return c.timedOut()
	}
	if err != nil && wait.Closed(c.log.Removed()) {
		return meta.ErrNotFound
	}
	return err
}

// watch waits until the committed state passes a test. Unless it is nil, ask is
// called while it does not: at once, and then now and then.
func (c *Container) watch(ctx context.Context, passes func(meta.Tree) (bool, error), ask func()) error {
	var asked time.Time
	return c.until(ctx, func() (<-chan struct{}, error) {
		changed := c.replica.Changed()
		if passed, err := committed(c, passes); passed || err != nil {
			return nil, err
		}
		if ask != nil && time.Since(asked) >= repeatAfter {
			asked = time.Now()
			ask()
		}
		return changed, nil
	})
}

// insist proposes a command that is no op, and may be lost, until the committed
// state shows that it is no longer needed.
func (c *Container) insist(ctx context.Context, cmd meta.Command, done func(meta.Tree) (bool, error)) error {
	if err := c.ready(ctx); err != nil {
		return err
	}
	cmd.Origin = c.cfg.Self
	return c.watch(ctx, done, func() { c.log.Propose(cmd.Encode()) })
}
