package volume

import (
	"context"
	"errors"
	"time"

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
}

// upsetAttrs notes that the kernel may be keeping sizes that no longer hold.
func (c *Container) upsetAttrs() {
	c.view.upsetUntil.Store(int64(c.cfg.Uptime() + tentativeTerm + cacheMargin))
}

// arrived is ready for a call that must not wait for the network.
func (m eventual) arrived(ctx context.Context) error {
	c := m.c
	if isClosed(c.started) {
		return nil
	}
	c.wanted.Store(true)
	c.wake.ring()
	if _, err := committed(c, meta.Tree.Info); err == nil {
		return c.ready(ctx)
	}
	if err := pause(ctx, c.v.patienceFor(c.id), c.started); err != nil || isClosed(c.started) {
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
		e, err := l.Lookup(survivor(l.Tree, at.dir), at.name)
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
	case *meta.Remove:
		op.Dir = survivor(t, op.Dir)
		victim, _ = t.LookupSettled(op.Dir, op.Name)
	case *meta.Rename:
		op.FromDir, op.ToDir = survivor(t, op.FromDir), survivor(t, op.ToDir)
		victim, _ = t.LookupSettled(op.ToDir, op.ToName)
	}
	return victim
}

// opening sees to it that the handle starts with the size and pages of one version.
func (m eventual) opening(h *Handle, n meta.Inode) error {
	c, f := m.c, h.f
	switch {
	case n.Links > 0, n.Merged:
	case h.made:
		f.nameless.Store(true)
	case !f.nameless.Load() && c.v.files.onlyUser(f):
		// The kernel came by a name that the file has lost, and what was written would be lost too.
		return ErrStale
	}
	if h.write {
		now, err := c.current(f)
		if err != nil {
			return err
		}
		c.v.files.hold(f, now)
	}
	if cache := c.v.cache.Load(); cache != nil && !h.made && int64(c.cfg.Uptime()) < c.view.upsetUntil.Load() {
		(*cache).DropAttrs(f.ino)
	}
	return nil
}
