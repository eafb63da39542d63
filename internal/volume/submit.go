package volume

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

func (m strong) submit(ctx context.Context, change meta.Change) (*ticket, error) {
	return m.submitFor(ctx, meta.RequestID{}, change)
}

func (m strong) submitFor(ctx context.Context, id meta.RequestID, change meta.Change) (*ticket, error) {
	c := m.c
	for deadline := time.Now().Add(c.cfg.Timeout); !c.reach.cutOff.Load() && time.Now().Before(deadline); {
		t := &ticket{op: meta.Op{Change: change, Request: id}}
		_, t.blobsSynced = change.(*meta.Prepare) // by transfer
		err := c.issue(ctx, t)
		if err == nil {
			err = c.outcome(ctx, t)
		}
		// Or else a lease was granted, or a transfer prepared, just before it.
		if !errors.Is(err, meta.ErrLeased) && !meetsDoubt(change, err) {
			return t, err
		}
	}
	return nil, ErrTimeout
}

// meetsDoubt reports whether a change is to wait until a transfer has finished. The
// Departs of two transfers could wait for each other, and a Seal needs more than time.
func meetsDoubt(change meta.Change, refusal error) bool {
	switch change.(type) {
	case *meta.Depart, *meta.Seal:
		return false
	}
	return errors.Is(refusal, meta.ErrInDoubt)
}

// do is submit for a caller that needs only the outcome.
func (c *Container) do(ctx context.Context, change meta.Change) error {
	_, err := c.submit(ctx, change)
	return err
}

func (m strong) issue(ctx context.Context, t *ticket) error {
	c := m.c
	if err := c.awaitRoom(ctx); err != nil {
		return err
	}
	c.use.count()
	return c.until(ctx, func() (<-chan struct{}, error) { return c.issueNow(t) })
}

// awaitRoom returns when the outbox can take an op.
func (c *Container) awaitRoom(ctx context.Context) error {
	if err := c.ready(ctx); err != nil {
		return err
	}
	for oldest := c.outbox.full(); oldest != nil; oldest = c.outbox.full() {
		if err := c.applied(ctx, oldest); err != nil {
			return err
		}
	}
	return nil
}

// issueNow issues an op, or returns what to wait for first.
//
// Under a write lease nobody else can change what the op finds, so its outcome is
// known: it is refused here, or goes into the view too. Without one it enters only
// when no other node's lease is in its way, since that node's Yield could be
// waiting behind an op that waits for a Yield of this one.
func (c *Container) issueNow(t *ticket) (wait <-chan struct{}, err error) {
	c.order.Lock()
	defer c.order.Unlock()
	l, standing := c.leasedTree(), &c.view.standing
	op, err := c.number(t.op)
	if err != nil {
		return nil, err
	}
	trial, refusal := meta.Try(c.view.overlay, standing.sessions, c.cfg.Self, op)
	if _, refused := errors.AsType[meta.Refusal](refusal); refusal != nil && !refused {
		return nil, refusal
	} else if meetsDoubt(op.Change, refusal) {
		return c.replica.Changed(), nil
	}

	if op.Ahead = !c.cfg.SyncClose && !c.v.leaving.Load() && l.covers(trial); !op.Ahead {
		if wait, err := l.seek(trial.Dirs, meta.WriteRight); wait != nil || err != nil {
			return wait, err
		}
		if refusal == nil {
			op.Change = expecting(trial, op.Change)
		}
	} else if i := slices.IndexFunc(c.awaited, func(t *ticket) bool { return t.mayTouch(trial.Dirs) }); i >= 0 {
		c.outbox.urgent.Ring()
		return c.awaited[i].done, nil // the view lacks it
	} else if refusal != nil {
		return nil, refusal
	} else {
		op.Change = trial.Expecting(op.Change)
	}
	if wait := l.carryAll(t); wait != nil {
		return wait, nil
	}

	t.op, t.dirs, t.anywhere = op, trial.Dirs, len(trial.Moves) > 0
	if err := c.outbox.add(t); err != nil {
		return nil, err
	}
	if op.Ahead {
		c.view.take(op.Seq, trial)
	} else {
		c.awaited = append(c.awaited, t)
	}
	return nil, nil
}

// expecting is Trial.Expecting for an op that is not Ahead. What it expects counts
// only if a failover makes an orphan of it.
func expecting(trial meta.Trial, change meta.Change) meta.Change {
	switch change.(type) {
	case *meta.Remove, *meta.Rename:
		return trial.Expecting(change)
	}
	return change
}

// number makes a change into this node's next op.
func (c *Container) number(asked meta.Op) (meta.Op, error) {
	seq, lastIno := c.outbox.next()
	change, err := meta.Numbered(asked.Change, c.id, c.cfg.Self, lastIno)
	op := meta.Op{
		Seq: seq, Time: c.cfg.Now(), Change: change, Request: asked.Request, Term: c.view.standing.own.Term, Stamp: c.v.clock.Next(),
	}
	if _, forks := change.(*meta.Fork); forks && c.view.standing.own.Name == "" {
		op.Name = c.cfg.Name
	}
	return op, err
}

// enqueue issues an op about this node's session, which needs no lease and must
// wait for nothing.
func (c *Container) enqueue(change meta.Change) (*ticket, error) {
	t := &ticket{op: meta.Op{Change: change}}
	return t, c.enqueueTicket(t)
}

func (c *Container) enqueueTicket(t *ticket) (err error) {
	c.order.Lock()
	defer c.order.Unlock()
	if t.op, err = c.number(t.op); err == nil {
		err = c.outbox.add(t)
	}
	if err != nil {
		t.op.Seq = 0
	}
	c.outbox.urgent.Ring()
	return err
}

// tell is enqueue that waits for the commit.
func (m strong) tell(ctx context.Context, change meta.Change) error {
	t, err := m.c.enqueue(change)
	if err != nil {
		return err
	}
	return m.c.applied(ctx, t)
}

func (m strong) outcome(ctx context.Context, t *ticket) error {
	if t.op.Ahead {
		return nil
	}
	if err := m.c.applied(ctx, t); err != nil {
		return err
	}
	return t.err
}

// applied waits until the log has applied or refused an op.
func (c *Container) applied(ctx context.Context, t *ticket) error {
	if wait.Closed(t.done) {
		return nil
	}
	c.outbox.urgent.Ring()
	return c.await(ctx, t.done)
}

// drain waits for all the ops that this node has issued so far.
func (c *Container) drain(ctx context.Context) error {
	c.order.Lock() // an op that has left the outbox is not done with until Advance is
	last := c.outbox.last()
	c.order.Unlock()
	if last != nil {
		if err := c.applied(ctx, last); err != nil {
			return err
		}
	}
	return c.drainPool(ctx)
}
