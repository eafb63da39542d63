package volume

import (
	"context"

	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// Every container has a pool, for the ops that it carries for other nodes. This node's
// own ops are in the outbox or in the pool, by its mode. They are numbered in one
// sequence, so after a change of mode the one queue succeeds the other.

func (c *Container) openPool() (err error) {
	cfg := pool.Config{
		Container: c.id, Blobs: c.blobs, Clock: &c.v.clock, Now: c.cfg.Now,
		Settled: c.settled, Progress: c.reach.progressed,
		MaySkip: func() bool { return !c.orphans.goFirst(c.cfg.Uptime()) },
	}
	if c.cfg.Eventual {
		cfg.View, cfg.Changed = &c.view.mu, c.shifted
	}
	if c.pool, err = c.cfg.Pools.Open(cfg); err == nil && c.cfg.Eventual {
		c.view.tentative = c.pool.View()
	}
	return err
}

// runPool starts the pool's work, and returns what ends it.
func (c *Container) runPool(spawn func(func() error)) (stop func()) {
	ctx, cancel := context.WithCancel(c.life)
	done := make(chan struct{})
	spawn(func() error {
		defer close(done)
		if err := c.pool.Run(ctx, c.log); ctx.Err() == nil {
			return err
		}
		return nil
	})
	return func() {
		cancel()
		<-done
	}
}

// settled hears of an eventual op that was refused, or forked. A fork is what such
// ops are for, so it fails no call.
func (c *Container) settled(op meta.Op, o meta.Outcome) {
	if o.Refusal != 0 {
		c.reportLost(&ticket{op: op, err: o.Refusal})
	} else if o.Copy != 0 {
		c.cfg.Log.Warn("a change conflicts with another node's: see fluidctl conflicts", "container", c.id, "op", op.Seq, "inode", o.Copy)
	}
}

// drainPool waits for this node's ops that are in the pool now.
func (c *Container) drainPool(ctx context.Context) error {
	last, _ := c.pool.Last()
	if !c.pool.Holds(last) {
		return nil
	}
	c.pool.Hurry()
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	var waitErr error
	done := make(chan struct{})
	go func() {
		defer close(done)
		waitErr = c.pool.Wait(waiting, last)
	}()
	if err := c.await(ctx, done); err != nil {
		return err
	}
	return waitErr
}

// succeedPool lets the outbox go on where an eventual run left off. No lease covers
// that run's ops, so they commit first.
func (c *Container) succeedPool(ctx context.Context) error {
	last, lastIno := c.pool.Last()
	for err := c.pool.Wait(ctx, last); err != nil; err = c.pool.Wait(ctx, last) {
		c.outbox.stalled(err) // the calls that wait for the start
		if err := wait.For(ctx, retryDelay); err != nil {
			return err
		}
	}
	c.outbox.skipTo(last, lastIno)
	return nil
}

// succeedOutbox makes eventual ops of those that a strong run has left. If some have
// been proposed already, the log takes whichever form it gets first.
func (c *Container) succeedOutbox() error {
	c.order.Lock()
	defer c.order.Unlock()
	var left []pool.Entry
	for _, t := range c.outbox.pending() {
		left = append(left, pool.Entry{Origin: c.cfg.Self, Op: t.op, Content: t.content()})
	}
	next, lastIno := c.outbox.next()
	if err := c.pool.Inherit(left, next-1, lastIno); err != nil {
		return err
	}
	handed, err := c.outbox.erase()
	for _, t := range handed {
		close(t.done) // whoever drains goes on to the pool
	}
	return err
}
