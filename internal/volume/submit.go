package volume

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// submit is the way of every change. It returns when the caller may be answered,
// with the op that made the change.
func (v *Volume) submit(ctx context.Context, change meta.Change) (*ticket, error) {
	for deadline := time.Now().Add(v.cfg.Timeout); !v.reach.cutOff.Load() && time.Now().Before(deadline); {
		t := &ticket{op: meta.Op{Change: change}}
		err := v.issue(ctx, t)
		if err == nil {
			err = v.outcome(ctx, t)
		}
		if !errors.Is(err, meta.ErrLeased) { // or else a lease was granted just before it
			return t, err
		}
	}
	return nil, ErrTimeout
}

// do is submit for a caller that needs only the outcome.
func (v *Volume) do(ctx context.Context, change meta.Change) error {
	_, err := v.submit(ctx, change)
	return err
}

// issue numbers an op and puts it in the outbox.
func (v *Volume) issue(ctx context.Context, t *ticket) error {
	if err := v.await(ctx, v.started); err != nil {
		return err
	}
	for oldest := v.outbox.full(); oldest != nil; oldest = v.outbox.full() {
		if err := v.applied(ctx, oldest); err != nil {
			return err
		}
	}
	v.beats.used.Store(true)
	return v.until(ctx, func() (<-chan struct{}, error) { return v.issueNow(t) })
}

// issueNow issues an op, or returns what to wait for first.
//
// Under a write lease nobody else can change what the op finds, so its outcome is
// known: it is refused here, or goes into the view too. Without one it enters only
// when no other node's lease is in its way, since that node's Yield could be
// waiting behind an op that waits for a Yield of this one.
func (v *Volume) issueNow(t *ticket) (wait <-chan struct{}, err error) {
	v.order.Lock()
	defer v.order.Unlock()
	l, standing := v.leasedTree(), &v.view.standing
	op, err := v.number(t.op.Change)
	if err != nil {
		return nil, err
	}
	trial, refusal := meta.Try(v.view.overlay, standing.sessions, v.cfg.Self, op)
	if _, refused := errors.AsType[meta.Refusal](refusal); refusal != nil && !refused {
		return nil, refusal
	}

	if op.Ahead = !v.cfg.SyncClose && l.covers(trial); !op.Ahead {
		if wait, err := l.seek(trial.Dirs, meta.WriteRight); wait != nil || err != nil {
			return wait, err
		}
	} else if i := slices.IndexFunc(v.awaited, func(t *ticket) bool { return t.mayTouch(trial.Dirs) }); i >= 0 {
		v.outbox.urgent.ring()
		return v.awaited[i].done, nil // the view lacks it
	} else if refusal != nil {
		return nil, refusal
	} else {
		op.Change = trial.Expecting(op.Change)
	}
	if wait := l.carryAll(op.Change); wait != nil {
		return wait, nil
	}

	t.op, t.dirs, t.anywhere = op, trial.Dirs, len(trial.Moves) > 0
	if err := v.outbox.add(t); err != nil {
		return nil, err
	}
	if create, ok := op.Change.(*meta.Create); ok {
		v.lastIno = create.Ino
	}
	if op.Ahead {
		v.view.take(op.Seq, trial)
	} else {
		v.awaited = append(v.awaited, t)
	}
	return nil, nil
}

// number makes a change into this node's next op.
func (v *Volume) number(change meta.Change) (meta.Op, error) {
	op := meta.Op{Seq: v.outbox.nextSeq(), Time: v.cfg.Now(), Change: change, Term: v.view.standing.own.Term}
	create, ok := change.(*meta.Create)
	if !ok {
		return op, nil
	}
	first, last := meta.InoRange(v.cfg.Self)
	if v.lastIno == last {
		return op, fmt.Errorf("this node has used all its inode numbers; join it again as a new node: %w", syscall.ENOSPC)
	}
	create = new(*create) // the change itself may be in use, by an earlier attempt
	create.Ino, op.Change = max(v.lastIno, first)+1, create
	return op, nil
}

// enqueue issues an op about this node's session, which needs no lease and must
// wait for nothing.
func (v *Volume) enqueue(change meta.Change) (t *ticket, err error) {
	v.order.Lock()
	defer v.order.Unlock()
	t = &ticket{}
	if t.op, err = v.number(change); err == nil {
		err = v.outbox.add(t)
	}
	v.outbox.urgent.ring()
	return t, err
}

// tell is enqueue that waits for the commit.
func (v *Volume) tell(ctx context.Context, change meta.Change) error {
	t, err := v.enqueue(change)
	if err != nil {
		return err
	}
	return v.applied(ctx, t)
}

// outcome returns an op's result when its caller may have it. After an error
// that is no meta.Refusal, the op may still commit.
func (v *Volume) outcome(ctx context.Context, t *ticket) error {
	if t.op.Ahead {
		return nil
	}
	if err := v.applied(ctx, t); err != nil {
		return err
	}
	return t.err
}

// applied waits until the log has applied or refused an op.
func (v *Volume) applied(ctx context.Context, t *ticket) error {
	if isClosed(t.done) {
		return nil
	}
	v.outbox.urgent.ring()
	return v.await(ctx, t.done)
}

// Drain waits for all the ops that are in the outbox now.
func (v *Volume) Drain(ctx context.Context) error {
	v.order.Lock() // an op that has left the outbox is not done with until Advance is
	last := v.outbox.last()
	v.order.Unlock()
	if last != nil {
		return v.applied(ctx, last)
	}
	return nil
}

// Sync publishes the open files that may be, and returns when all accepted work
// has committed. It reports, once, accepted work that did not, or that forked.
func (v *Volume) Sync(ctx context.Context) error {
	err := errors.Join(v.publishAll(ctx, (*file).ripe), v.Drain(ctx), v.report(&v.view.lost))
	if forked := v.report(&v.view.forked); err == nil {
		return forked
	}
	return err
}

// report returns one of the view's errors, and clears it.
func (v *Volume) report(kept *error) (err error) {
	v.order.Lock()
	defer v.order.Unlock()
	err, *kept = *kept, nil
	return err
}
