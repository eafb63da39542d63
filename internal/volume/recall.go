package volume

import (
	"context"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// answerRecalls yields what other nodes ask for, once the kernel has let go of it.
// The ops that relied on it are in the outbox already, ahead of the Yield.
func (c *Container) answerRecalls(ctx context.Context) error {
	for yielded := uint64(0); ; {
		recall, broken, unlistedUntil := c.brokenPromises()
		c.dropLostListings()
		// They are marked, and will not be found again, so this outlasts the shift.
		if err := c.v.retract(c.life, broken); err != nil {
			return err
		}
		if recall > yielded {
			if err := wait.For(ctx, unlistedUntil-c.cfg.Uptime()); err != nil {
				return err
			}
			if _, err := c.enqueue(&meta.Yield{Recall: recall}); err != nil {
				c.cfg.Log.Warn("cannot give a lease back", "cause", err)
				time.AfterFunc(retryDelay, c.promises.broken.Ring)
			} else {
				yielded = recall
			}
		}
		if c.owesWord() {
			if _, err := c.enqueue(&meta.Yield{}); err != nil {
				time.AfterFunc(retryDelay, c.promises.broken.Ring)
			}
		}
		if err := c.promises.broken.Wait(ctx); err != nil {
			return err
		}
	}
}

// owesWord reports whether the log is waiting to hear that this node has no more
// ops of an earlier term. Any op of the present one says so.
func (c *Container) owesWord() bool {
	c.order.Lock()
	defer c.order.Unlock()
	own, last := c.view.standing.own, c.outbox.last()
	return (own.Unsettled || c.outbox.hasHole()) && (last == nil || last.op.Term != own.Term)
}

// brokenPromises marks the promises that no usable lease covers, and returns
// them with the recall that will be answered once they are retracted.
func (c *Container) brokenPromises() (recall uint64, broken []promise, unlistedUntil time.Duration) {
	c.view.mu.RLock()
	defer c.view.mu.RUnlock()
	l, covered := c.leasedTree(), map[meta.Ino]bool{}
	holds := func(dir meta.Ino) bool {
		is, known := covered[dir]
		if !known {
			is = l.holds(dir, meta.ReadRight)
			covered[dir] = is
		}
		return is
	}
	ps := &c.promises
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.prune(l.now)
	for i := range ps.list {
		if p := &ps.list[i]; !p.broken && (!holds(p.dir) || !holds(p.home)) {
			p.broken, broken = true, append(broken, *p)
		}
	}
	return c.view.standing.own.Recall(), broken, ps.unlistedUntil
}

// retract returns when the kernel has dropped some promises, or they have run out.
// Dropping an entry takes its directory's lock, whose holder may be a call that
// is waiting for another node, which is waiting for this one.
func (v *Volume) retract(ctx context.Context, broken []promise) error {
	if len(broken) == 0 {
		return nil
	}
	cache, dropped := *v.cache.Load(), make(chan struct{})
	drop := func() (all bool) {
		all = true
		for _, p := range broken {
			if p.dir != 0 && !cache.ExpireEntry(p.dir, p.name, p.isDir) {
				all = false
			}
			if p.ino != 0 {
				cache.DropAttrs(p.ino)
			}
		}
		return all
	}
	go func() {
		// The kernel orders an answer that is still on its way before a request to
		// drop it, except when the answer renews an entry that it has already. So
		// recent ones get time to land, and all are dropped once more afterwards.
		const landing = cacheMargin / 4
		if wait.For(ctx, broken[len(broken)-1].made+landing-v.cfg.Uptime()) == nil && drop() {
			close(dropped)
		}
		if wait.For(ctx, landing) == nil {
			drop()
		}
	}()
	return wait.ForOr(ctx, broken[len(broken)-1].until-v.cfg.Uptime(), dropped)
}

// expire is for names that have changed without the kernel's asking. It returns when
// the kernel has let go of what it knew of them, and of their directories.
func (v *Volume) expire(ctx context.Context, names ...promise) error {
	if v.cache.Load() == nil {
		return nil
	}
	if err := v.forget(ctx, names...); err != nil {
		return err
	}
	return wait.For(ctx, cacheMargin) // for an answer that was still on its way
}

// forget is expire that does not wait for answers to calls that overlapped the change.
func (v *Volume) forget(ctx context.Context, names ...promise) error {
	if v.cache.Load() == nil {
		return nil
	}
	for _, p := range names {
		v.dropListing(p.dir)
		names = append(names, promise{ino: p.dir})
	}
	names[len(names)-1].until = v.cfg.Uptime() + cacheTerm + cacheMargin
	return v.retract(ctx, names)
}

// expireAll is expire for a change that may be anywhere in the container.
func (c *Container) expireAll(ctx context.Context) error {
	for _, dir := range c.v.listings.openIn(c.id) {
		c.v.dropListing(dir)
	}
	c.promises.mu.Lock()
	all := slices.Clone(c.promises.list)
	c.promises.mu.Unlock()
	return c.v.retract(ctx, all)
}
