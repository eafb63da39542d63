package volume

import (
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

// A tentative view can put another node's version in the place of the one that a
// program has read and is editing. Edits laid over that would make a file that nobody
// wrote. So a file that is open for writing is held: on this node it has the version
// that its writers saw, and then those that they make. Each is published as the successor
// of the last, and the fork rules decide whether that line keeps the file or gets a copy.

// home returns the container that the file's next version is for.
func (f *file) home() *Container {
	if held := f.held.Load(); held != nil {
		return held.in
	}
	return f.in.Load()
}

// hold is for a file that has gained a writer.
func (ft *fileTable) hold(f *file, now content) {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	f.held.CompareAndSwap(nil, &now)
}

// unhold lets a file follow the view again, if it has no writer and no draft.
func (v *Volume) unhold(f *file) {
	if f.held.Load() == nil {
		return
	}
	var was *content
	v.files.mu.Lock()
	if f.writers.Load() == 0 && f.summary.Load() == nil {
		was = f.held.Swap(nil)
	}
	v.files.mu.Unlock()
	if was == nil {
		return
	}
	if n, err := was.in.inode(f.ino); err != nil || editionOf(n) != editionOf(was.Inode) {
		was.in.upsetAttrs()
		v.files.suspect(f)
	}
}

// holdNewer moves a hold on to the view's version, if that descends from the held one
// and there are no edits.
func (v *Volume) holdNewer(ctx context.Context, f *file) error {
	return f.turn.do(ctx, func() error {
		held := f.held.Load()
		if held == nil || f.draft != nil {
			return nil
		}
		now, err := held.in.current(f)
		if _, absent := errors.AsType[meta.Refusal](err); absent {
			return nil
		} else if err != nil {
			return err
		}
		lost, err := held.in.lacksVersion(f.ino, held.Version)
		if err == nil && !lost && now.Hops == held.Hops {
			f.held.CompareAndSwap(held, &now)
		}
		return err
	})
}

// heldHere returns the content of a file that is held in this container, or nil.
func (c *Container) heldHere(ino meta.Ino) *content {
	if f := c.v.files.find(ino); f != nil {
		if held := f.held.Load(); held != nil && held.in == c {
			return held
		}
	}
	return nil
}

// over returns an inode with this content.
func (held *content) over(n meta.Inode) meta.Inode {
	if editionOf(n) != editionOf(held.Inode) {
		n.Version, n.Hops, n.Size, n.DataBytes, n.Mtime = held.Version, held.Hops, held.Size, held.DataBytes, held.Mtime
	}
	return n
}

// current returns held content, with the other attributes as they are now.
func (held *content) current() (content, error) {
	n, err := held.in.inode(held.Ino)
	if _, absent := errors.AsType[meta.Refusal](err); absent {
		return *held, nil
	}
	return content{held.over(n), held.in, held.recipe}, err
}

// reachable fails if the part of a held file's recipe that an edit will replace is not
// to be had. Otherwise the write would succeed, and only the close fail.
func (f *file) reachable(ctx context.Context, d *draft, from, to int64) error {
	if f.held.Load() == nil || d.replaces {
		return nil
	}
	size := d.base.recipe.Size()
	return d.base.recipe.Walk(ctx, f, max(min(from, size)-1, 0), min(to, size), func(chunk.Piece) bool { return true })
}

// accepted tells open files of this node's op, in the order of its ops. Only such a
// removal counts: an edit beats another node's.
func (c *Container) accepted(t *ticket, victim meta.Entry) {
	if t.makes != nil {
		t.makes.Version = meta.OpID{Origin: c.cfg.Self, Seq: t.op.Seq}
		c.v.files.find(t.makes.Ino).held.Store(t.makes)
	} else if link, ok := t.op.Change.(*meta.Link); ok {
		if f := c.v.files.find(link.Ino); f != nil {
			f.nameless.Store(false)
		}
	} else if f := c.v.files.find(victim.Ino); f != nil {
		n, err := c.inode(f.ino)
		if held := f.held.Load(); err == nil && n.Links == 0 && (held == nil || editionOf(held.Inode) == editionOf(n)) {
			f.nameless.Store(true)
		}
	}
}

// publishHeld is publish for a file that is held.
func (v *Volume) publishHeld(ctx context.Context, f *file) error {
	d := f.draft
	recipe, err := v.recipeOf(ctx, f)
	if err != nil {
		return err
	}
	base := v.followMove(f, d.base)
	t := &ticket{op: meta.Op{Change: &meta.Write{
		Ino: f.ino, Recipe: recipe, Base: base.Version,
		Replaces: d.replaces, Truncates: d.truncates, Appends: d.appendsTo(base.Size),
		Mode: d.mode, Mtime: d.mtime, Ctime: d.ctime,
	}}, old: base.recipe, writtenBytes: d.writtenBytes, blobsSynced: d.borrows || base.in != d.base.in}
	abandoned := f.abandoned.Load()
	next := base
	if abandoned {
		t.op.Change = &meta.Fork{Of: f.ino, Base: base.Version, Recipe: recipe}
	} else {
		next.recipe, next.Size, next.DataBytes, next.Mtime = recipe, recipe.Size(), recipe.DataBytes(), d.mtime
		t.makes = &next
	}
	if t.blobsSynced {
		if err := base.in.blobs.Sync(); err != nil {
			return err
		}
	}

	err = base.in.issue(ctx, t)
	if _, refused := errors.AsType[meta.Refusal](err); refused {
		return v.rescueDraft(ctx, f, recipe)
	} else if err != nil {
		return err
	}
	v.dropDraft(f, next.Inode, !abandoned)
	return base.in.outcome(ctx, t)
}

// followMove returns a base as it is known in the container that its file has gone
// to, if the file took that content along. If not, the write forks where it is.
func (v *Volume) followMove(f *file, base content) content {
	if n, err := base.in.inode(f.ino); err == nil && n.Hops == base.Hops {
		return base
	}
	if _, err := v.catchSight(f); err != nil {
		return base
	}
	to, same := f.in.Load(), false
	n, err := read(to, func(t meta.Tree) (n meta.Inode, err error) {
		n, same, err = t.Arrived(f.ino, base.recipe)
		return n, err
	})
	if err != nil || !same {
		return base
	}
	return content{n, to, base.recipe}
}
