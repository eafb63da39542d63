package volume

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/meta"
)

// ErrInterrupted says that a wait for a lock was given up.
var ErrInterrupted = errors.New("interrupted while waiting for a lock")

// lockers are those on this node who may have a lock on a file, or be waiting for
// one. The locks themselves are in the namespace, and change by ops like anything
// else: at once under a write lease, and in order with the file's versions.
type lockers struct {
	turn turn // held to change their locks

	mu sync.Mutex
	// through is the handle that each last used, or nil if that is closed and its
	// locks could not be freed yet. Each keeps the file in the table.
	through map[meta.Locker]*Handle
	holders map[*Handle]bool // through which locks were taken, since there were last none
	changed chan struct{}    // closed when this node changes the file's locks
}

func (ls *lockers) find(match func(meta.Locker, *Handle) bool) (found []meta.Locker) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for locker, h := range ls.through {
		if match(locker, h) {
			found = append(found, locker)
		}
	}
	return found
}

func (ls *lockers) watch() <-chan struct{} {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.changed == nil {
		ls.changed = make(chan struct{})
	}
	return ls.changed
}

// noteLocker records how a locker stands, and wakes those who wait on the file.
func (v *Volume) noteLocker(f *file, locker meta.Locker, h *Handle, active bool) {
	ls := &f.lockers
	ls.mu.Lock()
	defer ls.mu.Unlock()
	switch _, was := ls.through[locker]; {
	case active && !was:
		v.files.retain(f)
		v.beats.lockers.Add(1)
	case was && !active:
		v.files.release(f)
		v.beats.lockers.Add(-1)
	}
	if ls.through == nil {
		ls.through = map[meta.Locker]*Handle{}
	}
	if ls.through[locker] = h; !active {
		delete(ls.through, locker)
	}
	if ls.changed != nil {
		close(ls.changed)
		ls.changed = nil
	}
}

// IsLocked reports whether anybody on this node may have a lock on the file.
func (h *Handle) IsLocked() bool {
	return h.f.lockers.find(func(meta.Locker, *Handle) bool { return true }) != nil
}

// locks returns a file's locks in the view, and this node's term.
func (v *Volume) locks(ino meta.Ino) (ls meta.Locks, ownTerm uint64, err error) {
	ls, err = read(v, func(t meta.Tree) (meta.Locks, error) {
		ownTerm = v.view.standing.own.Term
		return t.Locks(ino, v.view.standing.sessions)
	})
	return ls, ownTerm, err
}

// Blocker returns a lock that is in the way of one. The Pid of another node's is zero.
func (h *Handle) Blocker(ctx context.Context, want meta.Lock) (meta.Lock, bool, error) {
	if _, err := h.v.Stat(ctx, h.f.ino); err != nil {
		return meta.Lock{}, false, err
	}
	ls, _, err := h.v.locks(h.f.ino)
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
	want.Node = v.cfg.Self
	if want.Right == meta.NoRight {
		return f.lockers.turn.do(ctx, func() error { return v.setLock(ctx, f, h, meta.SetLock{Lock: want}) })
	}
	for ask := true; ; {
		here, anywhere := f.lockers.watch(), v.cfg.Replica.Changed()
		if ask {
			err := cmp.Or(h.lockLost(), v.beLive(ctx))
			if err == nil {
				err = f.lockers.turn.do(ctx, func() error { return v.setLock(ctx, f, h, meta.SetLock{Lock: want}) })
			}
			if err != nil && (!errors.Is(err, meta.ErrLockLost) || h.lockLost() != nil) {
				return err
			}
		}
		ls, ownTerm, err := v.locks(f.ino)
		if err != nil {
			return err
		}
		if ls.Holds(want) && !ls.Waits(want) {
			h.lockedIn.CompareAndSwap(0, ownTerm+1)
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
	ls, ownTerm, readErr := h.v.locks(h.f.ino)
	if err = cmp.Or(err, readErr); err != nil || !ls.Holds(want) {
		return cmp.Or(err, ErrInterrupted)
	}
	h.lockedIn.CompareAndSwap(0, ownTerm+1)
	return h.refresh(ctx)
}

// setLock submits a change of locks. The caller has the lockers' turn.
func (v *Volume) setLock(ctx context.Context, f *file, h *Handle, op meta.SetLock) error {
	op.Ino, op.FirstSeq = f.ino, v.firstSeq
	known := f.lockers.find(func(l meta.Locker, _ *Handle) bool { return l == op.Lock.Locker }) != nil
	if !known && op.Lock.Right == meta.NoRight {
		return nil
	}
	if known && !op.Withdraw && op.Lock.Right != meta.WriteRight {
		if err := v.publishNamed(ctx, f); err != nil {
			return err
		}
	}
	err := v.do(ctx, &op)

	// An op whose outcome is unknown may yet take the lock.
	_, refused := errors.AsType[meta.Refusal](err)
	ls, _, readErr := v.locks(f.ino)
	active := err != nil && !refused || readErr != nil || slices.ContainsFunc(ls, op.Lock.SameHolder)
	v.noteLocker(f, op.Lock.Locker, h, active)
	for _, h := range f.lockers.idleHolders(h, active) {
		if h.lockLost() == nil {
			h.lockedIn.Store(0)
		}
	}
	return err
}

// idleHolders notes a handle's use, and returns those that no longer stand for a
// lock. A process may unlock through another descriptor than it locked through.
func (ls *lockers) idleHolders(h *Handle, active bool) (idle []*Handle) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.holders == nil {
		ls.holders = map[*Handle]bool{}
	}
	if h != nil {
		ls.holders[h] = true
	}
	for holder := range ls.holders {
		if len(ls.through) == 0 || holder == h && !active && !slices.Contains(slices.Collect(maps.Values(ls.through)), h) {
			idle = append(idle, holder)
			delete(ls.holders, holder)
		}
	}
	return idle
}

func (ls *lockers) forget(h *Handle) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	delete(ls.holders, h)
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
			v.noteLocker(f, locker, nil, true)
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// Unlock frees a process's locks on the file, as any close of it does.
func (h *Handle) Unlock(ctx context.Context, owner uint64) error {
	return h.v.unlockAll(ctx, h.f, func(l meta.Locker, _ *Handle) bool { return l == meta.Locker{Owner: owner} })
}

// unlockClosed frees the locks that could not be freed at their close.
func (v *Volume) unlockClosed(ctx context.Context) {
	if v.beats.lockers.Load() == 0 {
		return
	}
	for _, f := range v.files.filter(func(*file) bool { return true }) {
		_ = v.unlockAll(ctx, f, func(_ meta.Locker, h *Handle) bool { return h == nil }) // or next time
	}
}

// lockLost reports whether a lock that was taken through the handle has expired.
// What the program goes on to write may rest on what it read under that lock.
func (h *Handle) lockLost() error {
	if in := h.lockedIn.Load(); in != 0 && in != h.v.session().Term+1 {
		return meta.ErrLockLost
	}
	return nil
}

// beLive waits until this node has a session, which is what keeps its locks.
func (v *Volume) beLive(ctx context.Context) error {
	var asked bool
	return v.until(ctx, func() (<-chan struct{}, error) {
		v.view.mu.RLock()
		defer v.view.mu.RUnlock()
		l, s := v.leasedTree(), &v.view.standing
		if s.own.Live && l.left > 0 {
			return nil, nil
		}
		if !asked || v.beats.quietFor(l.now) >= repeatAfter {
			asked = true
			v.beat(nil, s.own.Term, l.now)
		}
		return s.changed, nil
	})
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
