package volume

import (
	"context"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// tentativeTerm is how long the kernel may keep an answer from a tentative view.
// It is not told when that changes, so this is how old the answer can get.
const tentativeTerm = time.Second

// leasedTree makes the tentative view read like one under a lease on everything, whose
// term ends whenever other nodes' work changes it.
func (m eventual) leasedTree() leased {
	w := &m.c.view
	return leased{Tree: w.tree(), c: m.c, now: m.c.cfg.Uptime(), term: w.shifts, keep: tentativeTerm, tentative: true}
}

// shifted is called, with the view locked, when it has changed other than by a call.
func (c *Container) shifted() {
	c.view.shifts++
	c.upsetAttrs()
	c.v.files.suspectAll()
	c.v.moved.Raise()
}

// upsetAttrs notes that the kernel may be keeping sizes that no longer hold.
func (c *Container) upsetAttrs() {
	c.view.upsetUntil.Store(int64(c.cfg.Uptime() + tentativeTerm + cacheMargin))
}

// arrived is ready for a call that must not wait for the network.
func (m eventual) arrived(ctx context.Context) error {
	c := m.c
	if wait.Closed(c.started) {
		return nil
	}
	c.wanted.Store(true)
	c.wake.Ring()
	if _, err := committed(c, meta.Tree.Info); err == nil {
		return c.ready(ctx)
	}
	if err := wait.ForOr(ctx, c.v.patienceFor(c.id), c.started); err != nil || wait.Closed(c.started) {
		return err
	}
	return ErrNotArrived
}

func (m eventual) look(ctx context.Context, at target) (a Answer, err error) {
	if err := m.arrived(ctx); err != nil {
		return a, err
	}
	m.c.use.count()
	m.c.view.mu.RLock()
	defer m.c.view.mu.RUnlock()
	l := m.leasedTree()
	if at.dir == 0 {
		at.ino = survivor(l.Tree, at.ino)
	} else {
		e, err := l.Lookup(at.dir, at.name)
		if errors.Is(err, meta.ErrNotFound) {
			a.EntryFor, _ = l.promise(promise{dir: at.dir, name: at.name})
		}
		if at.ino = e.Ino; err != nil {
			return a, err
		}
	}
	a, _, err = l.answer(at)
	return a, err
}

func (eventual) confirm(context.Context, meta.Ino) error { return nil }

// survivor returns the directory that one has been merged into, or else the inode
// itself. Programs go on working in a directory that two nodes have both made.
func survivor(t meta.Tree, ino meta.Ino) meta.Ino {
	if n, err := t.Inode(ino); err == nil && n.IsDir() && n.Links == 0 {
		if to, err := t.Survivor(ino); err == nil {
			return to
		}
	}
	return ino // whatever is wrong with it, the call will meet
}

// aim fits a change to the view and to this node's removals so far, and returns the
// entry that it would take away. The caller holds Container.order.
func (m eventual) aim(change meta.Change) (victim meta.Entry) {
	m.c.view.mu.RLock()
	defer m.c.view.mu.RUnlock()
	t := m.c.view.tree()
	switch op := change.(type) {
	case *meta.Create:
		op.Dir = survivor(t, op.Dir)
	case *meta.Link:
		op.Dir = survivor(t, op.Dir)
	case *meta.Write:
		f := m.c.v.files.find(op.Ino)
		op.Named = f != nil && !f.nameless.Load()
	case *meta.SetAttr:
		op.Ino = survivor(t, op.Ino)
	case *meta.SetXattr:
		op.Ino = survivor(t, op.Ino)
	case *meta.RemoveXattr:
		op.Ino = survivor(t, op.Ino)
	case *meta.Remove:
		op.Dir = survivor(t, op.Dir)
		victim, _ = t.LookupSettled(op.Dir, op.Name)
		if held := m.c.heldHere(victim.Ino); held != nil {
			op.Shown(held.Inode)
		}
	case *meta.Rename:
		op.FromDir, op.ToDir = survivor(t, op.FromDir), survivor(t, op.ToDir)
		victim, _ = t.LookupSettled(op.ToDir, op.ToName)
		if held := m.c.heldHere(victim.Ino); held != nil && replacesUnaware(t, op, held) {
			op.Shown(held.Inode)
		}
	}
	return victim
}

// replacesUnaware reports whether a rename replaces a held file, and does not just
// resolve its conflict in favour of the copy that the held version has become.
func replacesUnaware(t meta.Tree, op *meta.Rename, held *content) bool {
	from, _ := t.LookupSettled(op.FromDir, op.FromName)
	bearer, _ := t.Bearer(held.Ino, held.Version)
	return op.Mode != meta.Exchange && from.Ino != bearer
}

// opening sees to it that the handle starts with the size and pages of one version.
func (m eventual) opening(h *Handle, n meta.Inode) error {
	c, f := m.c, h.f
	if h.write {
		if err := m.admitWriter(h); err != nil {
			return err
		}
	} else if isUnnamed(n) && !h.made && !f.nameless.Load() && c.v.files.onlyUser(f) {
		return ErrStale
	}
	if cache := c.v.cache.Load(); cache != nil && !h.made && int64(c.cfg.Uptime()) < c.view.upsetUntil.Load() {
		(*cache).DropAttrs(f.ino)
	}
	return nil
}

// admitWriter holds the file of a handle. It looks at the file afresh and in order with
// this node's ops, since a removal may have come before the file was in the table.
func (m eventual) admitWriter(h *Handle) error {
	c, f := m.c, h.f
	c.order.Lock()
	defer c.order.Unlock()
	now, err := c.current(f)
	if _, absent := errors.AsType[meta.Refusal](err); absent {
		return ErrStale
	} else if err != nil {
		return err
	}
	switch {
	case !isUnnamed(now.Inode):
		f.nameless.Store(false) // an edit may have beaten this node's removal
	case h.made:
		f.nameless.Store(true)
	case !f.nameless.Load() && f.held.Load() == nil:
		// The kernel came by a name that the file has lost, and who took it is not known.
		return ErrStale
	}
	c.v.files.hold(f, now)
	return nil
}

func isUnnamed(n meta.Inode) bool { return n.Links == 0 && !n.Merged }
