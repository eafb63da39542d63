package volume

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/meta"
)

// lockers are those on this node who may have a lock on a file, or be waiting for
// one. The locks themselves are in the namespace, and change by ops like anything
// else: at once under a write lease, and in order with the file's versions.
type lockers struct {
	turn  turn                       // held to change their locks
	local atomic.Pointer[meta.Locks] // those of a mount with no session, which no other node sees

	mu sync.Mutex
	// through is the handle that each last used, or nil if that is closed and its
	// locks could not be freed yet. Each keeps the file in the table.
	through map[meta.Locker]*Handle
	in      *Container       // whose session they keep alive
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
func (v *Volume) noteLocker(c *Container, f *file, locker meta.Locker, h *Handle, active bool) {
	ls := &f.lockers
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.in != c && len(ls.through) > 0 {
		ls.in.beats.lockers.Add(-int64(len(ls.through)))
		c.beats.lockers.Add(int64(len(ls.through)))
	}
	ls.in = c
	switch _, was := ls.through[locker]; {
	case active && !was:
		v.files.retain(f)
		c.beats.lockers.Add(1)
	case was && !active:
		v.files.release(f)
		c.beats.lockers.Add(-1)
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

func (v *Volume) localLocks(ino meta.Ino) meta.Locks {
	if f := v.files.find(ino); f != nil {
		if ls := f.lockers.local.Load(); ls != nil {
			return *ls
		}
	}
	return nil
}

// setLocalLock needs the lockers' turn. It calls first before it gives a file its first.
func (v *Volume) setLocalLock(op meta.SetLock, first func(*file) error) error {
	f, before := v.files.find(op.Ino), v.localLocks(op.Ino)
	after, err := before.Set(op)
	if err == nil && len(before) == 0 && len(after) > 0 {
		err = first(f)
	}
	if err == nil {
		f.lockers.local.Store(&after)
	}
	return err
}
