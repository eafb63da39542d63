package volume

import (
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/meta"
)

// loser is a version that this node wrote, and that a conflict copy got.
type loser struct {
	version meta.OpID
	copy    meta.Ino
	in      *Container
}

// reportFork tells whoever can still be told that an op's work went to a conflict
// copy. The tree may have gone on since, and the conflict be over.
func (c *Container) reportFork(tree meta.Tree, t *ticket) error {
	n, err := tree.Inode(t.copy)
	if errors.Is(err, meta.ErrElsewhere) {
		return nil // somebody has seen to it
	} else if err != nil {
		return err
	}
	var f *file
	switch change := t.op.Change.(type) {
	case *meta.Create:
		if c.v.IsWritten(change.Ino) {
			return nil // its content is to come, and may be the winner's
		}
	case *meta.Rename:
		f = c.v.files.find(change.Subject())
	case *meta.Write:
		if f = c.v.files.find(change.Ino); f != nil && t.copy != f.ino {
			f.loser.Store(&loser{meta.OpID{Origin: c.cfg.Self, Seq: t.op.Seq}, t.copy, c})
		}
	}
	if f != nil && !n.Merged {
		f.fail(ErrForked)
	}
	open, err := tree.ConflictsOf(n)
	if err != nil || len(open) == 0 {
		return err
	}
	path, err := tree.Path(open[0].At.Dir, open[0].At.Name)
	c.v.unreported.forked.set(ErrForked)
	c.cfg.Log.Warn("a change conflicts with another node's: see fluidctl conflicts", "container", c.id, "op", t.op.Seq, "kept_at", path)
	return err
}

// dropLosersPages is for an op that has settled. If it is a write that lost, the
// kernel has its content under the winner's number.
func (v *Volume) dropLosersPages(t *ticket) {
	if write, ok := t.op.Change.(*meta.Write); ok && t.copy != 0 && t.copy != write.Ino {
		if f := v.files.find(write.Ino); f != nil {
			v.files.mu.Lock()
			defer v.files.mu.Unlock()
			v.files.upset(f, true)
		}
	}
}

// currentForDraft is current for a file that is about to be published. If the
// view has taken the draft's base from the file, it waits to learn where to.
func (v *Volume) currentForDraft(ctx context.Context, f *file) (now content, err error) {
	d := f.draft
	d.unfounded = false
	if now, err = v.currentOver(ctx, f); err != nil || d.adrift || now.Version == d.base.Version {
		return now, err
	}
	if lacks, err := now.in.lacksVersion(f.ino, d.base.Version); !lacks {
		return now, err
	}
	if err := now.in.drain(ctx); err != nil {
		return now, err
	}
	if now, err = v.currentOver(ctx, f); err == nil && now.in.view.generation.Load() != 0 {
		d.unfounded, err = now.in.lacksVersion(f.ino, d.base.Version)
	}
	return now, err
}

func (c *Container) lacksVersion(ino meta.Ino, id meta.OpID) (bool, error) {
	_, err := read(c, func(t meta.Tree) (meta.Version, error) { return t.Version(ino, id) })
	if errors.Is(err, meta.ErrNotFound) {
		return true, nil
	}
	return false, err
}

// lostBase returns the base of the file's draft, if that is known to have lost.
// The caller has the turn.
func (f *file) lostBase() *loser {
	if l := f.loser.Load(); l != nil && l.in == f.draft.base.in && l.version == f.draft.base.Version {
		return l
	}
	return nil
}

// successor returns what publishes a draft whose base has lost: a write to the
// copy if that is as it was left, and else the fork.
func (l *loser) successor(write meta.Write, fork *meta.Fork) meta.Change {
	l.in.order.Lock() // the view may be just about to get the copy
	defer l.in.order.Unlock()
	n, err := l.in.inode(l.copy)
	if err != nil || n.Version != l.version || n.Links == 0 && !n.Merged {
		return fork
	}
	return &meta.Write{
		Ino: l.copy, Recipe: write.Recipe, Base: l.version, Truncates: write.Truncates || write.Replaces,
		Mode: write.Mode, Mtime: write.Mtime, Ctime: write.Ctime,
	}
}

// KeepOriginal ends a conflict by removing its copy.
func (v *Volume) KeepOriginal(ctx context.Context, k meta.Conflict) error {
	n, err := v.Stat(ctx, k.At.Ino)
	if err != nil {
		return err
	}
	return v.unbidden(ctx, k, func() error {
		return v.Remove(ctx, meta.Remove{Dir: k.At.Dir, Name: k.At.Name, IsDir: n.IsDir()})
	})
}

// KeepCopy ends a conflict by moving its copy over the original.
func (v *Volume) KeepCopy(ctx context.Context, k meta.Conflict) error {
	return v.unbidden(ctx, k, func() error {
		return v.Rename(ctx, meta.Rename{FromDir: k.At.Dir, FromName: k.At.Name, ToDir: k.Wanted.Dir, ToName: k.Wanted.Name})
	})
}

// KeepBoth ends a conflict, and leaves the files as they are.
func (v *Volume) KeepBoth(ctx context.Context, k meta.Conflict) error {
	return v.doIn(ctx, k.At.Dir, &meta.Dismiss{At: k.At})
}

// unbidden makes a change to a conflict's names that the kernel has not asked
// for, and so returns only when the kernel has let go of what it knew of them.
func (v *Volume) unbidden(ctx context.Context, k meta.Conflict, change func() error) error {
	var stale []promise
	for _, at := range []meta.Link{k.At, k.Wanted} {
		a, err := v.Lookup(ctx, at.Dir, at.Name)
		if err != nil && !errors.Is(err, meta.ErrNotFound) {
			return err
		}
		stale = append(stale, promise{dir: at.Dir, name: at.Name, isDir: a.IsDir(), ino: a.Ino})
	}
	if err := change(); err != nil {
		return err
	}
	return v.expire(ctx, stale...)
}
