package volume

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/meta"
)

// ErrInterrupted says that a wait for a lock was given up.
var ErrInterrupted = errors.New("interrupted while waiting for a lock")

// IsLocked reports whether anybody on this node may have a lock on the file.
func (h *Handle) IsLocked() bool {
	return h.f.lockers.find(func(meta.Locker, *Handle) bool { return true }) != nil
}

// Blocker returns a lock that is in the way of one. The Pid of another node's is zero.
func (h *Handle) Blocker(ctx context.Context, want meta.Lock) (meta.Lock, bool, error) {
	if h.f.frozen != nil {
		return meta.Lock{}, false, nil
	}
	c, _, err := h.v.stat(ctx, h.f.ino)
	if err != nil {
		return meta.Lock{}, false, err
	}
	ls, _, err := c.locks(h.f.ino)
	want.Node = h.v.cfg.Self
	l, found := ls.Blocker(want)
	if l.Node != want.Node {
		l.Pid = 0
	}
	return l, found, err
}

// SetLock takes, changes or frees a lock. If the Lock is Waiting, it waits for
// others to let go, however long, or until interrupted is closed.
//
// Taking a lock refreshes the file, and freeing one publishes it, so programs that
// lock see each other's writes without closing.
func (h *Handle) SetLock(ctx context.Context, want meta.Lock, interrupted <-chan struct{}) error {
	v, f := h.v, h.f
	if f.frozen != nil {
		return lockFrozen(want)
	}
	want.Node = v.cfg.Self
	if want.Right == meta.NoRight {
		return f.lockers.turn.do(ctx, func() error { return v.setLock(ctx, f, h, meta.SetLock{Lock: want}) })
	}
	for ask := true; ; {
		c := f.in.Load()
		here, anywhere := f.lockers.watch(), c.replica.Changed()
		if ask {
			err := cmp.Or(h.lockLost(), c.beLive(ctx))
			if err == nil {
				err = f.lockers.turn.do(ctx, func() error { return v.setLock(ctx, f, h, meta.SetLock{Lock: want}) })
			}
			if err != nil && (!errors.Is(err, meta.ErrLockLost) || h.lockLost() != nil) {
				return err
			}
		}
		if c != f.in.Load() {
			ask = true // it has turned out to be in another container
			continue
		}
		ls, ownTerm, err := c.locks(f.ino)
		if err != nil {
			return err
		}
		if ls.Holds(want) && !ls.Waits(want) {
			h.locked(c, ownTerm)
			return cmp.Or(h.lockLost(), h.refresh(ctx))
		}
		// If the holder has died, nobody else will move the queue along.
		_, blocked := ls.Blocker(want)
		if ask = !blocked || !ls.Waits(want); ask {
			continue
		}
		select {
		case <-here:
		case <-anywhere:
		case <-interrupted:
			return h.withdraw(ctx, want)
		case <-ctx.Done():
			return ctx.Err() // the close that follows withdraws it
		}
	}
}

// withdraw leaves the queue, or finds that the lock has just been granted.
func (h *Handle) withdraw(ctx context.Context, want meta.Lock) error {
	err := h.f.lockers.turn.do(ctx, func() error {
		return h.v.setLock(ctx, h.f, h, meta.SetLock{Lock: want, Withdraw: true})
	})
	c := h.f.in.Load()
	ls, ownTerm, readErr := c.locks(h.f.ino)
	if err = cmp.Or(err, readErr); err != nil || !ls.Holds(want) {
		return cmp.Or(err, ErrInterrupted)
	}
	h.locked(c, ownTerm)
	return h.refresh(ctx)
}

// setLock submits a change of locks. The caller has the lockers' turn.
func (v *Volume) setLock(ctx context.Context, f *file, h *Handle, op meta.SetLock) error {
	known := f.lockers.find(func(l meta.Locker, _ *Handle) bool { return l == op.Lock.Locker }) != nil
	if !known && op.Lock.Right == meta.NoRight {
		return nil
	}
	if known && !op.Withdraw && op.Lock.Right != meta.WriteRight {
		if err := v.publishNamed(ctx, f); err != nil {
			return err
		}
	}
	var in *Container
	err := v.onFile(ctx, f, func(c *Container) error {
		in = c
		if err := c.ready(ctx); err != nil {
			return err
		}
		op.Ino, op.FirstSeq = f.ino, c.firstSeq
		return c.do(ctx, &op)
	})

	// An op whose outcome is unknown may yet take the lock.
	_, refused := errors.AsType[meta.Refusal](err)
	ls, _, readErr := in.locks(f.ino)
	active := err != nil && !refused || readErr != nil || slices.ContainsFunc(ls, op.Lock.SameHolder)
	v.noteLocker(in, f, op.Lock.Locker, h, active)
	for _, h := range f.lockers.idleHolders(h, active) {
		if h.lockLost() == nil {
			h.lockedIn.Store(0)
		}
	}
	return err
}

func (h *Handle) isThrough(_ meta.Locker, through *Handle) bool { return through == h }

// unlockAll frees the locks of some lockers, who are gone. If it cannot now, it is
// tried again in the background.
func (v *Volume) unlockAll(ctx context.Context, f *file, match func(meta.Locker, *Handle) bool) error {
	if f.lockers.find(match) == nil {
		return nil
	}
	_ = f.lockers.turn.wait(context.WithoutCancel(ctx)) // its holder's waits are all bounded
	defer f.lockers.turn.pass()
	var errs []error
	for _, locker := range f.lockers.find(match) {
		f.lockers.mu.Lock()
		h := f.lockers.through[locker]
		f.lockers.mu.Unlock()
		all := meta.Lock{Node: v.cfg.Self, Locker: locker, End: meta.LockEnd}
		if err := v.setLock(ctx, f, h, meta.SetLock{Lock: all}); err != nil {
			v.noteLocker(f.in.Load(), f, locker, nil, true)
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// Unlock frees a process's locks on the file, as any close of it does.
func (h *Handle) Unlock(ctx context.Context, owner uint64) error {
	return h.v.unlockAll(ctx, h.f, func(l meta.Locker, _ *Handle) bool { return l == meta.Locker{Owner: owner} })
}

// isClosedLocker matches those whose locks could not be freed at their close.
func isClosedLocker(_ meta.Locker, through *Handle) bool { return through == nil }

// locked notes the term of the first lock that is taken through the handle.
func (h *Handle) locked(c *Container, term uint64) {
	if h.lockedIn.Load() == 0 {
		h.lockedAt.Store(c)
		h.lockedIn.CompareAndSwap(0, term+1)
	}
}

// lockLost reports whether a lock that was taken through the handle has expired.
// What the program goes on to write may rest on what it read under that lock.
func (h *Handle) lockLost() error {
	if in := h.lockedIn.Load(); in != 0 && in != h.lockedAt.Load().lockTerm()+1 {
		return meta.ErrLockLost
	}
	return nil
}

// refresh returns once reads through the handle see the file's newest version.
func (h *Handle) refresh(ctx context.Context) error {
	h.used()
	n, err := h.v.Stat(ctx, h.f.ino)
	if err != nil {
		return err
	}
	if p := h.v.files.notice(h.f, n.Inode); !p.valid {
		h.v.dropPages(h.f)
	}
	return nil
}
