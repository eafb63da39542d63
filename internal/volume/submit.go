package volume

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/fluidfs/fluidfs/meta"
)

// submit is the way of every change. It returns when the caller may be answered.
func (v *Volume) submit(ctx context.Context, change meta.Change) error {
	if v.reach.cutOff.Load() {
		return ErrTimeout
	}
	t := &ticket{op: meta.Op{Change: change}}
	if err := v.issue(ctx, t); err != nil {
		return err
	}
	return v.outcome(ctx, t)
}

// issue numbers an op and puts it in the outbox. Under the lease nobody else
// can change what the op expects, so its outcome is known: it goes into the view
// too, or is refused here.
func (v *Volume) issue(ctx context.Context, t *ticket) error {
	if err := v.await(ctx, v.started); err != nil {
		return err
	}
	for oldest := v.outbox.full(); oldest != nil; oldest = v.outbox.full() {
		if err := v.applied(ctx, oldest); err != nil {
			return err
		}
	}

	v.order.Lock()
	defer v.order.Unlock()
	t.op.Seq, t.op.Time, t.ahead = v.outbox.nextSeq(), v.cfg.Now(), v.lease.held.Load()
	if ino := newIno(t.op.Change); ino != nil {
		first, last := meta.InoRange(v.cfg.Self)
		if v.lastIno == last {
			return fmt.Errorf("this node has used all its inode numbers; join it again as a new node: %w", syscall.ENOSPC)
		}
		v.lastIno = max(v.lastIno, first) + 1
		*ino = v.lastIno
	}
	if !t.ahead {
		return v.outbox.add(t)
	}

	writes, err := meta.Try(v.view.overlay, v.cfg.Self, t.op)
	if err != nil {
		return err
	}
	if err := v.outbox.add(t); err != nil {
		return err
	}
	v.view.mu.Lock()
	defer v.view.mu.Unlock()
	v.view.overlay.Stamp(t.op.Seq)
	writes.CopyTo(v.view.overlay)
	if _, ends := t.op.Change.(*meta.EndLease); ends {
		v.lease.held.Store(false)
	}
	return nil
}

// outcome returns an op's result when its caller may have it. After an error
// that is no meta.Refusal, the op may still commit.
func (v *Volume) outcome(ctx context.Context, t *ticket) error {
	if t.ahead && !v.cfg.SyncClose {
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
	if last := v.outbox.last(); last != nil {
		return v.applied(ctx, last)
	}
	return nil
}

// Sync publishes the open files that may be, and returns when all accepted work
// has committed. It reports, once, accepted work that did not.
func (v *Volume) Sync(ctx context.Context) error {
	err := errors.Join(v.publishAll(ctx, (*file).ripe), v.Drain(ctx))
	v.order.Lock()
	defer v.order.Unlock()
	err, v.view.lost = errors.Join(err, v.view.lost), nil
	return err
}
