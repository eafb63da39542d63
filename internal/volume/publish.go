package volume

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

const (
	// publishEvery is how long edits to a file that stays open stay private.
	publishEvery = 30 * time.Second
	tendEvery    = time.Second
)

// publish makes the file's draft a version. The caller has the turn. If it
// fails the draft stays, to be tried again; what cannot be tried again is left
// for the file's next close or fsync to report.
func (v *Volume) publish(ctx context.Context, f *file) error {
	deadline := time.Now().Add(v.cfg.Timeout)
	for attempt := 0; f.draft != nil; attempt++ {
		if attempt > 1 && time.Now().After(deadline) {
			return ErrTimeout // other nodes keep getting in first
		}
		if f.draft.sent == nil {
			if err := v.send(ctx, f); err != nil {
				return err
			}
		}
		if f.draft != nil && f.draft.sent != nil {
			if err := v.conclude(ctx, f); err != nil {
				return err
			}
		}
	}
	return nil
}

// send issues the op that publishes a draft on the file's newest known version.
func (v *Volume) send(ctx context.Context, f *file) error {
	d := f.draft
	f.mu.Lock()
	recipe, err := d.Recipe(ctx)
	f.mu.Unlock()
	v.countMemory(d)
	if err != nil {
		return err
	}
	n, newest, err := v.currentForDraft(ctx, f)
	if err != nil {
		return err
	}

	write := &meta.Write{
		Ino: f.ino, Recipe: recipe, Base: n.Version,
		Replaces: d.replaces, Truncates: d.truncates, Appends: d.appendsTo(n.Size),
		Mode: d.mode, LockedIn: d.lockedIn, Mtime: d.mtime, Ctime: d.ctime,
	}
	t := &ticket{op: meta.Op{Change: write}, old: newest, writtenBytes: d.writtenBytes}
	fork := &meta.Fork{Of: f.ino, Base: d.base.Version, Recipe: recipe}
	switch loser := f.lostBase(); {
	case f.abandoned.Load():
		t.op.Change, t.old = fork, d.baseRecipe
	case loser != nil:
		t.op.Change, t.old = v.afterLoser(loser, *write, fork), d.baseRecipe
	case n.Version == d.base.Version || d.replaces:
	case n.Truncated == d.base.Truncated:
		if write.Recipe, err = d.over(ctx, v.cfg.Blobs, newest); err != nil {
			return err
		}
	default:
		// The offsets of the edits mean nothing in what the file has become.
		t.op.Change, t.old = fork, d.baseRecipe
	}
	if t.op.Change == meta.Change(fork) && recipe.Equal(newest) {
		v.dropDraft(f, n, false) // identical content is no conflict
		return nil
	}
	if t.blobsSynced = d.borrows; d.borrows {
		if err := v.cfg.Blobs.Sync(); err != nil {
			return err
		}
	}
	if err := v.issue(ctx, t); errors.Is(err, meta.ErrMovedOn) {
		return nil // while it waited for its lease
	} else if errors.Is(err, meta.ErrLockLost) {
		f.abandoned.Store(true)
		return nil
	} else if errors.Is(err, meta.ErrNotFound) {
		v.dropDraft(f, n, false)
		return nil
	} else if err != nil {
		return err
	}
	d.sent, d.sentOver = t, n.Version
	return nil
}

// conclude waits for the outcome of the op that was sent. It drops the draft,
// or thaws it if the file moved on first.
func (v *Volume) conclude(ctx context.Context, f *file) error {
	d := f.draft
	err := v.outcome(ctx, d.sent)
	if _, refused := errors.AsType[meta.Refusal](err); err != nil && !refused {
		return err
	}
	t := d.sent
	d.sent = nil
	write, wrote := t.op.Change.(*meta.Write)
	forked := !wrote || write.Ino != f.ino
	switch {
	case errors.Is(err, meta.ErrMovedOn), errors.Is(err, meta.ErrLeased):
		return nil
	case errors.Is(err, meta.ErrLockLost):
		f.abandoned.Store(true)
		return nil
	case errors.Is(err, meta.ErrNotFound):
		// The file was removed as well, which takes any writes with it.
	case err != nil:
		f.fail(err)
	case forked:
		f.fail(ErrForked)
	}
	asDrafted := err == nil && !forked && d.sentOver == d.base.Version
	n, err := v.inode(f.ino)
	v.dropDraft(f, n, asDrafted && n.Version == meta.OpID{Origin: v.cfg.Self, Seq: t.op.Seq})
	return err
}

// dropDraft lets the file read as the view has it, which is either as it was
// drafted, or something that the kernel has not seen.
func (v *Volume) dropDraft(f *file, n meta.Inode, asDrafted bool) {
	d := f.draft
	f.mu.Lock()
	f.draft = nil
	f.summary.Store(nil)
	f.abandoned.Store(false)
	f.mu.Unlock()
	v.dirtyBytes.Add(-d.memoryBytes)
	v.files.wrote(f, d.base.Version, n, asDrafted)
	v.files.release(f)
}

// publishNamed is publish for a file that has a name. The content of one that has
// none stays on this node, and goes with the file's last handle.
func (v *Volume) publishNamed(ctx context.Context, f *file) error {
	if f.summary.Load() == nil {
		return nil
	}
	return f.turn.do(ctx, func() error {
		n, err := v.inode(f.ino)
		switch {
		case err != nil || f.draft == nil:
			return err
		case n.Links > 0, n.Merged, f.lostBase() != nil:
			return v.publish(ctx, f)
		case v.files.onlyDraft(f):
			v.dropDraft(f, n, false)
		}
		return nil
	})
}

func (v *Volume) publishAll(ctx context.Context, due func(*file) bool) (err error) {
	for _, f := range v.files.dirty() {
		if due(f) {
			if failed := v.publishNamed(ctx, f); err == nil {
				err = failed
			}
		}
	}
	return err
}

// tend publishes files that stay open, and those whose close failed.
func (v *Volume) tend(ctx context.Context) error {
	for pause(ctx, tendEvery, nil) == nil {
		// Whatever fails is still dirty next time, and close and sync report it.
		_ = v.publishAll(ctx, func(f *file) bool {
			s := f.summary.Load()
			return s != nil && f.ripe() && (f.writers.Load() == 0 || time.Since(s.begun) >= publishEvery)
		})
		v.unlockClosed(ctx)
	}
	return ctx.Err()
}

// Stop is for a node whose files will not be closed any more. It commits what it
// has accepted, half-done rewrites as conflict copies, and gives up its leases
// and locks so that nobody waits for them.
func (v *Volume) Stop(ctx context.Context) error {
	for _, f := range v.files.dirty() {
		f.abandoned.Store(!f.ripe())
	}
	return cmp.Or(v.publishAll(ctx, func(*file) bool { return true }), v.Drain(ctx), v.report(&v.view.lost), v.resign(ctx))
}
