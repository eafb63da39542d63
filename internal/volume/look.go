package volume

import (
	"context"
	"errors"
	"strings"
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
	dir  meta.Ino
	name string
	ino  meta.Ino
}

// Lookup returns what a directory holds under a name.
func (v *Volume) Lookup(ctx context.Context, dir meta.Ino, name string) (Answer, error) {
	return v.look(ctx, target{dir: dir, name: name})
}

// Stat returns an inode, unpublished writes on this node included.
func (v *Volume) Stat(ctx context.Context, ino meta.Ino) (Answer, error) {
	return v.look(ctx, target{ino: ino})
}

// look is the way of every read: its answer has every change that has returned on
// any node. Under a lease, the view has. Otherwise it has once it has caught up
// with the log, and no other node holds the right to be ahead of the log.
func (v *Volume) look(ctx context.Context, at target) (a Answer, err error) {
	if err := v.await(ctx, v.started); err != nil {
		return a, err
	}
	var overtaken *file
	caughtUp := false
	waitErr := v.until(ctx, func() (wait <-chan struct{}, failed error) {
		for {
			var unleased bool
			if a, overtaken, unleased, wait, err = v.lookNow(at); !unleased || caughtUp {
				return wait, nil
			}
			if err := v.barrier(ctx); err != nil {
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
		err = overtaken.turn.do(ctx, func() error { return v.publish(ctx, overtaken) })
		if err == nil || errors.Is(err, syscall.ENOSPC) { // a full disk must not fail a read
			a, _, _, _, err = v.lookNow(at)
		}
	}
	return a, err
}

// lookNow answers from the view as it is, and asks for the leases that it lacked.
func (v *Volume) lookNow(at target) (a Answer, overtaken *file, unleased bool, wait <-chan struct{}, err error) {
	v.beats.used.Store(true)
	v.view.mu.RLock()
	defer v.view.mu.RUnlock()
	l := v.leasedTree()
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
	n, err := l.Inode(at.ino)
	if err != nil {
		return Answer{}, nil, err
	}
	// A draft is dropped only after the view has its op, and the view is held
	// still here, so the newest content is in one or the other.
	if f := l.v.files.find(at.ino); f != nil {
		if s := f.summary.Load(); s != nil {
			n.Size, n.DataBytes, n.Mtime, n.Ctime = s.size, s.dataBytes, s.mtime, later(n.Ctime, s.ctime)
			if n.Version != s.base && n.Version.Origin != l.v.cfg.Self && !s.replaces && n.Links > 0 {
				return Answer{Inode: n}, f, nil
			}
		}
	}
	a.Inode = n
	a.EntryFor, a.AttrsFor = l.promise(promise{dir: at.dir, name: at.name, isDir: n.IsDir(), ino: n.Ino, home: n.Home()})
	return a, nil, nil
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// changed answers for an inode that this node has just changed, or named.
func (v *Volume) changed(at target) (Answer, error) {
	v.view.mu.RLock()
	defer v.view.mu.RUnlock()
	l := v.leasedTree()
	if at.dir != 0 {
		if e, err := l.Lookup(at.dir, at.name); err != nil || e.Ino != at.ino {
			at.dir = 0 // another node was quick
		}
	}
	a, _, err := l.answer(at)
	return a, err
}

// Refresh returns once the Replica holds what has returned on any node along a
// path, and everything that has on this one.
func (v *Volume) Refresh(ctx context.Context, path string) error {
	a, err := v.Stat(ctx, meta.Root)
	for name := range strings.SplitSeq(path, "/") {
		if err == nil && a.IsDir() && name != "" {
			a, err = v.Lookup(ctx, a.Ino, name)
		}
	}
	if _, refused := errors.AsType[meta.Refusal](err); err != nil && !refused {
		return err
	}
	return v.Drain(ctx)
}
