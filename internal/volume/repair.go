package volume

import (
	"cmp"
	"context"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// repair mends the transfers of which a failover of this container has lost one half.
func (c *Container) repair(ctx context.Context) error {
	if c.orphans.failed.Swap(false) {
		c.v.sweep(ctx)
	}
	// A departure can show before this replica has the Prepare that came first. So a
	// file is restored only if it is still missing after a barrier.
	var missing []meta.Restore
	needed := false
	err := c.cfg.Forest.Repairs(c.id, func(_ ident.Container, change meta.Change) error {
		if restore, ok := change.(*meta.Restore); ok {
			missing = append(missing, *restore)
		}
		needed = true
		return nil
	})
	if err != nil || !needed {
		return err
	}
	if err := c.barrier(ctx); err != nil {
		return err
	}

	var failed error // in one container, which must not hold up the others
	changed := map[*Container]bool{}
	err = c.cfg.Forest.Repairs(c.id, func(id ident.Container, change meta.Change) error {
		restore, restores := change.(*meta.Restore)
		if in := c.v.find(id); in != nil && (!restores || slices.Contains(missing, *restore)) {
			changed[in], failed = true, cmp.Or(failed, in.do(ctx, change))
		}
		return ctx.Err()
	})
	for in := range changed {
		err = cmp.Or(err, in.expireAll(ctx))
	}
	c.v.files.suspectAll()
	return cmp.Or(err, failed)
}

// rescue is for a draft whose file is in no container, as after a failover. It goes
// as an orphan to the last one that had the file, which keeps it as a copy; unless that
// is gone, and so the file had no name. The caller has the turn.
func (v *Volume) rescue(ctx context.Context, f *file, recipe chunk.Recipe) error {
	c, d := f.in.Load(), f.draft
	if wait.Closed(c.removed) {
		if d.base.Links > 0 {
			v.cfg.Log.Warn("changes to an open file are dropped: it was removed, and so was its container", "inode", f.ino)
		}
		v.dropDraft(f, meta.Inode{}, false)
		return nil
	}
	if err := cmp.Or(c.ready(ctx), c.blobs.Sync()); err != nil {
		return err
	}
	write := &meta.Write{Ino: f.ino, Recipe: recipe, Base: d.base.Version, Mode: d.mode, Mtime: d.mtime, Ctime: d.ctime}
	if err := c.issueOrphan(&ticket{op: meta.Op{Change: write}, blobsSynced: true, writtenBytes: d.writtenBytes}); err != nil {
		return err
	}
	f.fail(ErrForked)
	v.dropDraft(f, meta.Inode{}, false)
	return nil
}

// issueOrphan issues an op that is to be merged. Until it has been, the node is late.
func (c *Container) issueOrphan(t *ticket) error {
	c.order.Lock()
	defer c.order.Unlock()
	op, err := c.number(t.op)
	if err != nil {
		return err
	}
	t.op = op.Orphaned()
	if err := c.outbox.add(t); err != nil {
		return err
	}
	c.outbox.urgent.Ring()
	c.view.mu.Lock()
	defer c.view.mu.Unlock()
	c.stand(c.view.standing.sessions, true)
	return nil
}
