package volume

import (
	"context"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// statAge is how far behind the log a lookup or a stat may be, without leases.
const statAge = time.Second

// leaseless is a strong mount on a log that has no leader, where nobody could recall a lease.
// It has no session, so it commits nothing while it is idle, and its locks are its own. Every
// change waits for its commit, and the kernel keeps no names or attributes.
//
// A round trip for each name of a path would be too much. So a name that is found, and an
// inode's attributes, come from the view if that had all the log statAge ago. The log's end
// is checked before an open, a removal or a rename, and before a name is reported absent,
// and so then are the names that led there (walks.go).
type leaseless struct {
	strong
	walks *walks
}

func (m leaseless) start(ctx context.Context) error { return m.c.startOutbox(ctx) }

func (m leaseless) look(ctx context.Context, at target) (Answer, error) {
	c, thread := m.c, threadOf(ctx)
	if err := c.ready(ctx); err != nil {
		return Answer{}, err
	}
	now, batches := c.cfg.Uptime(), c.v.files.batches.Load()
	wary, refused := m.walks.resume(thread, at, now)
	if refused {
		return Answer{}, ErrStale
	}
	f := c.log.Freshness()
	checked := thread == 0 || wary && at.dir != 0 || !f.Known || f.Age > statAge
	if checked {
		if err := c.barrier(ctx); err != nil {
			return Answer{}, err
		}
	}
	a, err := m.lookAfter(ctx, at, true)
	if errors.Is(err, meta.ErrNotFound) {
		if !checked {
			if err := c.barrier(ctx); err != nil {
				return Answer{}, err
			}
			checked = true
			a, err = m.lookAfter(ctx, at, true)
		}
		if err := m.retrace(thread, at, now); err != nil {
			return Answer{}, err
		}
	}
	if err == nil && !checked && at.dir != 0 {
		m.walks.note(thread, guess{at.dir, at.name, a.Ino, openAttrsOf(a.Inode), batches, now})
	}
	return a, err
}

func (m leaseless) confirm(ctx context.Context, ino meta.Ino) error {
	thread, began := threadOf(ctx), m.c.cfg.Uptime()
	if thread == 0 {
		return nil // each of its looks is checked
	}
	if err := m.c.catchUp(ctx); err != nil {
		return err
	}
	return m.retrace(thread, target{ino: ino}, began)
}

// retrace is for a view that has caught up, and a walk that had come to its end by some time.
func (m leaseless) retrace(thread uint32, end target, at time.Duration) error {
	c := m.c
	c.order.Lock() // so that the view and the count of batches agree
	defer c.order.Unlock()
	tree, batches := c.view.tree(), c.v.files.batches.Load()
	return m.walks.finish(thread, end, at, c.cfg.Uptime(), func(g guess) bool {
		if g.batches == batches {
			return false // whatever has become of the name, this node did it afterwards
		}
		e, err := tree.Lookup(g.dir, g.name)
		if err != nil || e.Ino != g.ino {
			return true
		} else if g.ino != end.ino {
			return false
		}
		n, err := tree.Inode(g.ino)
		return err != nil || openAttrsOf(n) != g.attrs
	})
}

func (m leaseless) submit(ctx context.Context, change meta.Change) (*ticket, error) {
	switch op := change.(type) {
	case *meta.SetLock:
		return &ticket{op: meta.Op{Change: change}}, m.c.v.setLocalLock(*op, func(*file) error { return nil })
	case *meta.Remove, *meta.Rename:
		// The log judges the last name. An old one before it would lead to somebody else's file.
		if m.walks.mayStray(threadOf(ctx)) {
			if err := m.confirm(ctx, 0); err != nil {
				return nil, err
			}
		}
	}
	m.walks.forget(threadOf(ctx))
	return m.strong.submit(ctx, change)
}

func (leaseless) beLive(context.Context) error { return nil }
func (leaseless) lockTerm() uint64             { return 0 }

func (m leaseless) locks(ino meta.Ino) (meta.Locks, uint64, error) {
	return m.c.v.localLocks(ino), 0, nil
}
