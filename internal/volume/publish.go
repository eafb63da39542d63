package volume

import (
	"context"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

// publish makes the file's draft a version. The caller has the turn. If it
// fails the draft stays, to be tried again; what cannot be tried again is left
// for the file's next close or fsync to report.
func (v *Volume) publish(ctx context.Context, f *file) error {
	if f.draft != nil && f.held.Load() != nil {
		return v.publishHeld(ctx, f)
	}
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

// recipeOf stores the file's draft. The caller has the turn.
func (v *Volume) recipeOf(ctx context.Context, f *file) (chunk.Recipe, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	defer v.countMemory(f.draft)
	return f.draft.Recipe(ctx)
}

// send issues the op that publishes a draft on the file's newest known version.
func (v *Volume) send(ctx context.Context, f *file) error {
	d := f.draft
	recipe, err := v.recipeOf(ctx, f)
	if err != nil {
		return err
	}
	now, err := v.currentForDraft(ctx, f)
	if errors.Is(err, meta.ErrNotFound) {
		return v.rescue(ctx, f, recipe)
	} else if err != nil {
		return err
	}
	t, err := f.ticket(ctx, recipe, now)
	if err != nil {
		return err
	}
	if _, forks := t.op.Change.(*meta.Fork); forks && recipe.Equal(now.recipe) {
		v.dropDraft(f, now.Inode, false) // identical content is no conflict
		return nil
	}
	if t.blobsSynced = d.borrows; d.borrows {
		if err := now.in.blobs.Sync(); err != nil {
			return err
		}
	}
	switch err := now.in.issue(ctx, t); {
	case errors.Is(err, meta.ErrMovedOn), now.in.lacks(f.ino, err): // while it waited for its lease
	case errors.Is(err, meta.ErrLockLost):
		f.abandoned.Store(true)
	case errors.Is(err, meta.ErrNotFound):
		v.dropDraft(f, now.Inode, false)
	case err != nil:
		return err
	default:
		d.sent, d.sentIn, d.sentOver = t, now.in, editionOf(now.Inode)
		if len(d.edits) > 0 && now.Size > 0 {
			v.edited.note(f.ino, len(d.edits))
		}
	}
	return nil
}

// ticket returns the op that makes the draft's recipe a version, or else a copy.
func (f *file) ticket(ctx context.Context, recipe chunk.Recipe, now content) (t *ticket, err error) {
	d := f.draft
	write := &meta.Write{
		Ino: f.ino, Recipe: recipe, Base: now.Version,
		Replaces: d.replaces, Truncates: d.truncates, Appends: d.appendsTo(now.Size),
		Mode: d.mode, LockedIn: d.lockedIn, Mtime: d.mtime, Ctime: d.ctime,
	}
	t = &ticket{op: meta.Op{Change: write}, old: now.recipe, writtenBytes: d.writtenBytes}
	fork, forkOld := &meta.Fork{Of: f.ino, Base: d.base.Version, Recipe: recipe}, d.base.recipe
	if d.adrift {
		fork.Base, forkOld = meta.OpID{}, chunk.Recipe{}
	}
	switch loser := f.lostBase(); {
	case f.abandoned.Load():
		t.op.Change, t.old = fork, forkOld
	case loser != nil:
		t.op.Change, t.old = loser.successor(*write, fork), forkOld
	case d.replaces, !d.adrift && now.Version == d.base.Version:
	case !d.adrift && !d.unfounded && now.Truncated == d.base.Truncated:
		write.Recipe, err = d.over(ctx, f, now.recipe)
	default:
		// The offsets of the edits mean nothing in what the file has become.
		t.op.Change, t.old = fork, forkOld
	}
	return t, err
}

// conclude waits for the outcome of the op that was sent. It drops the draft,
// or thaws it if the file moved on first.
func (v *Volume) conclude(ctx context.Context, f *file) error {
	d := f.draft
	err := d.sentIn.outcome(ctx, d.sent)
	if _, refused := errors.AsType[meta.Refusal](err); err != nil && !refused {
		return err
	}
	t := d.sent
	d.sent = nil
	write, wrote := t.op.Change.(*meta.Write)
	forked := !wrote || write.Ino != f.ino
	switch {
	case errors.Is(err, meta.ErrMovedOn), errors.Is(err, meta.ErrLeased),
		errors.Is(err, meta.ErrInDoubt), d.sentIn.lacks(f.ino, err):
		return nil
	case errors.Is(err, meta.ErrLockLost):
		f.abandoned.Store(true)
		return nil
	case errors.Is(err, meta.ErrNotFound):
		// The file was removed, and its container sealed, which takes any writes with it.
	case err != nil:
		f.fail(err)
	case forked:
		f.fail(ErrForked)
	}
	asDrafted := err == nil && !forked && d.sentOver == editionOf(d.base.Inode)
	n, err := d.sentIn.inode(f.ino)
	v.dropDraft(f, n, asDrafted && editionOf(n) == edition{meta.OpID{Origin: v.cfg.Self, Seq: t.op.Seq}, d.sentOver.hops})
	if _, gone := errors.AsType[meta.Refusal](err); gone {
		return nil
	}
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
	v.files.wrote(f, editionOf(d.base.Inode), n, asDrafted)
	v.unhold(f)
	v.files.release(f)
}

// publishNamed is publish for a file that has a name. The content of one that has
// none stays on this node, and goes with the file's last handle.
func (v *Volume) publishNamed(ctx context.Context, f *file) error {
	if f.summary.Load() == nil {
		return nil
	}
	return f.turn.do(ctx, func() error {
		n, err := f.in.Load().inode(f.ino)
		_, absent := errors.AsType[meta.Refusal](err)
		switch {
		case f.draft == nil:
		case err != nil && !absent:
			return err
		case absent, n.Links > 0, n.Merged, f.lostBase() != nil, f.held.Load() != nil && !f.nameless.Load():
			return v.publish(ctx, f)
		case v.files.onlyUser(f):
			v.dropDraft(f, n, false)
		}
		return nil
	})
}
