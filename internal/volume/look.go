package volume

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// Answer is an inode, and how long the kernel may keep its attributes and the
// name that it was found by, or that name's absence.
type Answer struct {
	meta.Inode
	EntryFor, AttrsFor time.Duration
}

// target is an inode, by name if it has a dir, and else by number.
type target struct {
	dir   meta.Ino
	name  string
	ino   meta.Ino
	lists bool // its entries are wanted too
}

// Lookup returns what a directory holds under a name. For the top of a container,
// attributes that may not be kept may be old too: Stat has them as they are.
func (v *Volume) Lookup(ctx context.Context, dir meta.Ino, name string) (Answer, error) {
	if isFrozen(dir) {
		return v.lookupFrozen(ctx, dir, name)
	}
	c, err := v.container(ctx, dir.Container())
	if err != nil {
		return Answer{}, err
	}
	a, err := c.look(ctx, target{dir: dir, name: name})
	if err == nil && a.Ino.IsTop() {
		return v.cross(ctx, a)
	} else if isShelfName(dir, name) && errors.Is(err, meta.ErrNotFound) {
		return c.lookupShelf(ctx)
	}
	return a, err
}

// cross adds the inode to the entry of a graft. It does not wait for the child's
// quorum if it can help it, since the kernel has the parent directory locked.
func (v *Volume) cross(ctx context.Context, graft Answer) (Answer, error) {
	if child := v.find(graft.Ino.Container()); child != nil {
		if a, err := child.peek(target{ino: graft.Ino}); err == nil {
			a.EntryFor = graft.EntryFor
			return a, nil
		}
	}
	return v.Stat(ctx, graft.Ino) // which may outlast what was promised of the entry
}

// Stat returns an inode, unpublished writes on this node included.
func (v *Volume) Stat(ctx context.Context, ino meta.Ino) (Answer, error) {
	if isFrozen(ino) {
		return v.statFrozen(ino)
	}
	_, a, err := v.stat(ctx, ino)
	if err != nil {
		return v.standIn(ino, err)
	}
	return a, nil
}

func (v *Volume) stat(ctx context.Context, ino meta.Ino) (in *Container, a Answer, err error) {
	err = v.follow(ctx, ino, func(c *Container) (err error) {
		in = c
		a, err = c.look(ctx, target{ino: ino})
		return err
	})
	return in, a, err
}

// look is the way of every strong read: its answer has every change that has returned on
// any node. Under a lease, the view has. Otherwise it has once it has caught up
// with the log, and no other node holds the right to be ahead of the log.
func (m strong) look(ctx context.Context, at target) (Answer, error) {
	return m.lookAfter(ctx, at, false)
}

// lookAfter is look for a caller that may have caught up already.
func (m strong) lookAfter(ctx context.Context, at target, caughtUp bool) (a Answer, err error) {
	c := m.c
	if err := c.ready(ctx); err != nil {
		return a, err
	}
	var overtaken *file
	waitErr := c.until(ctx, func() (wait <-chan struct{}, failed error) {
		for {
			var unleased bool
			if a, overtaken, unleased, wait, err = c.lookNow(at); !unleased || caughtUp {
				return wait, nil
			}
			if err := c.barrier(ctx); err != nil {
				return nil, err
			}
			caughtUp = true
		}
	})
	if waitErr != nil {
		return Answer{}, waitErr
	}
	if overtaken != nil {
		// The draft hides what another node has closed. Publishing joins the two.
		err = overtaken.turn.do(ctx, func() error { return c.v.publish(ctx, overtaken) })
		if err == nil || errors.Is(err, syscall.ENOSPC) { // a full disk must not fail a read
			if a, _, _, _, err = c.lookNow(at); errors.Is(err, meta.ErrInDoubt) {
				return c.look(ctx, at)
			}
		}
	}
	return a, err
}

// lookNow answers from the view as it is, and asks for the leases that it lacked.
func (c *Container) lookNow(at target) (a Answer, overtaken *file, unleased bool, wait <-chan struct{}, err error) {
	c.use.count()
	c.view.mu.RLock()
	defer c.view.mu.RUnlock()
	l := c.leasedTree()
	if at.dir != 0 {
		var e meta.Entry
		e, err = l.Lookup(at.dir, at.name)
		at.ino = e.Ino
	}
	if err == nil {
		a, overtaken, err = l.answer(at)
	} else if errors.Is(err, meta.ErrNotFound) {
		a.EntryFor, _ = l.promise(promise{dir: at.dir, name: at.name})
	}
	if errors.Is(err, meta.ErrInDoubt) {
		return a, nil, false, c.replica.Changed(), err // see resolveDoubts
	}
	if unleased = !l.holds(at.dir, meta.ReadRight) || !l.holds(a.Home(), meta.ReadRight); unleased {
		var seekErr error
		if wait, seekErr = l.seek(distinct(at.dir, a.Home()), meta.ReadRight); seekErr != nil {
			err = seekErr
		}
	}
	return a, overtaken, unleased, wait, err
}

func distinct(a, b meta.Ino) []meta.Ino {
	if a == b {
		return []meta.Ino{a}
	}
	return []meta.Ino{a, b}
}

// answer returns an inode with the size and times of its draft, if it has one,
// and its file if another node has published a version since the draft began.
func (l leased) answer(at target) (a Answer, overtaken *file, err error) {
	if at.dir != 0 && at.ino.IsTop() {
		a.Ino = at.ino // the rest is in another container
		a.EntryFor, _ = l.promise(promise{dir: at.dir, name: at.name, isDir: true, ino: at.ino})
		return a, nil, nil
	}
	n, err := l.Inode(at.ino)
	if err == nil && !l.tentative && (at.lists || !n.IsDir()) {
		err = n.Settled()
	}
	if err != nil {
		return Answer{}, nil, err
	}
	if n.Hops > 0 && at.dir != 0 {
		l.c.v.travellers.note(n.Ino, l.c)
	}
	// A draft is dropped only after the view has its op, and the view is held
	// still here, so the newest content is in one or the other.
	if f := l.c.v.files.find(at.ino); f != nil {
		var overtaken bool
		if n, overtaken = f.showing(n); overtaken && l.c.v.isForeign(n) && n.Links > 0 {
			return Answer{Inode: n}, f, nil
		}
	}
	a.Inode = n
	a.EntryFor, a.AttrsFor = l.promise(promise{dir: at.dir, name: at.name, isDir: n.IsDir(), ino: n.Ino, home: n.Home()})
	return a, nil, nil
}

// isForeign reports whether a file's version has come other than through this node's mount.
func (v *Volume) isForeign(n meta.Inode) bool { return n.Version.Origin != v.cfg.Self || n.ByPath }

// showing returns an inode with the content that the open file has, and whether that
// is a draft of edits to some other version.
func (f *file) showing(n meta.Inode) (_ meta.Inode, overtaken bool) {
	s := f.summary.Load() // first, since a hold moves on before its draft is dropped
	held := f.held.Load()
	if held != nil {
		n = held.over(n)
	}
	if s == nil {
		return n, false
	}
	n.Size, n.DataBytes, n.Mtime, n.Ctime = s.size, s.dataBytes, s.mtime, later(n.Ctime, s.ctime)
	return n, held == nil && editionOf(n) != s.base && !s.replaces
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// changed answers for an inode that this node has just changed, or named.
func (c *Container) changed(ctx context.Context, at target) (Answer, error) {
	a, err := c.peek(at)
	if errors.Is(err, meta.ErrElsewhere) || errors.Is(err, meta.ErrInDoubt) {
		return c.v.Stat(ctx, at.ino) // another node was quick
	}
	return a, err
}

// peek answers from the view as it is, and for a name only if it has that inode.
func (c *Container) peek(at target) (Answer, error) {
	c.view.mu.RLock()
	defer c.view.mu.RUnlock()
	l := c.leasedTree()
	if at.dir != 0 {
		if e, err := l.Lookup(at.dir, at.name); err != nil || e.Ino != at.ino {
			at.dir = 0
		}
	}
	a, _, err := l.answer(at)
	return a, err
}
