package volume

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/meta"
)

// Access says how a file is opened.
type Access struct {
	Write    bool
	Truncate bool
}

// Handle is an open regular file. It is safe for concurrent use until Release.
// It follows the file: it reads what any handle on this node has written, and
// otherwise the newest version that has arrived.
type Handle struct {
	v      *Volume
	f      *file
	write  bool
	made   bool // together with its file
	opened pages
	inUse  sync.Once
	stream stream

	// rewrites says that the file was created to be written anew, so its first
	// version replaces one that another node gets in at the same time.
	rewrites atomic.Bool
	changed  atomic.Bool
	lockedIn atomic.Uint64             // one more than the term of the locks taken through it
	lockedAt atomic.Pointer[Container] // whose term that is
	told     atomic.Pointer[error]     // the failure that the program knows of
}

// Open opens a regular file. The handle sees every close that returned before.
func (v *Volume) Open(ctx context.Context, ino meta.Ino, access Access) (*Handle, error) {
	if isFrozen(ino) {
		return v.openFrozen(ino, access)
	}
	if access == (Access{}) {
		v.find(ino.Container()).expect(ino)
	}
	if err := v.confirm(ctx, ino); err != nil {
		return nil, err
	}
	batches := v.files.batches.Load()
	c, n, err := v.stat(ctx, ino)
	if errors.Is(err, meta.ErrNotFound) && v.files.tentative {
		return nil, ErrStale
	} else if err != nil {
		return nil, err
	}
	if !n.IsRegular() {
		return nil, meta.ErrInvalid
	}
	h, err := v.newHandle(c, n.Inode, access, false)
	if err == nil && v.files.batches.Load() != batches {
		v.files.suspect(h.f) // it was not in the table for one that may have changed it
	}
	if err == nil && access.Truncate {
		if err := h.Truncate(ctx, 0); err != nil {
			h.let()
			return nil, err
		}
	}
	return h, err
}

func (v *Volume) confirm(ctx context.Context, ino meta.Ino) error {
	if c := v.find(ino.Container()); c != nil {
		return c.confirm(ctx, ino)
	}
	return nil
}

// CreateOpen makes a regular file and opens it.
func (v *Volume) CreateOpen(ctx context.Context, op meta.Create, access Access) (*Handle, Answer, error) {
	op.Mode = op.Mode&^meta.TypeMask | meta.TypeRegular
	c, n, err := v.create(ctx, op)
	if err != nil {
		return nil, n, err
	}
	h, err := v.newHandle(c, n.Inode, access, true)
	if err != nil {
		return nil, n, err
	}
	h.rewrites.Store(access.Truncate)
	return h, n, nil
}

func (v *Volume) newHandle(c *Container, n meta.Inode, access Access, made bool) (*Handle, error) {
	write := access.Write || access.Truncate
	h := &Handle{v: v, f: v.files.acquire(c, n, write), write: write, made: made}
	if err := c.opening(h, n); err != nil {
		h.let()
		return nil, err
	}
	h.told.Store(h.f.failure.Load())
	h.opened = v.files.notice(h.f, n)
	return h, nil
}

// let lets go of the file.
func (h *Handle) let() {
	if h.write {
		h.f.writers.Add(-1)
		h.v.unhold(h.f)
	}
	h.v.files.release(h.f)
}

// CacheIsValid reports whether pages of the file that were cached before it was
// opened may be kept. If not, the caller must drop them before it uses the handle.
func (h *Handle) CacheIsValid() bool { return h.opened.valid }

// used takes the first call on a handle as proof that its open has finished.
// Until then, another open must not count on the pages having been dropped.
func (h *Handle) used() {
	h.inUse.Do(func() { h.v.files.dropped(h.f, h.opened.upsets) })
}

// Writes reports whether the handle can change the file.
func (h *Handle) Writes() bool { return h.write }

// Flush is close(2). It publishes the file, unless the handle is only a reader's,
// or a bystander's to somebody else's rewrite.
func (h *Handle) Flush(ctx context.Context) (err error) {
	if !h.write {
		return nil
	}
	h.rewrites.Store(false)
	if h.changed.Load() || h.f.ripe() {
		err = h.v.publishNamed(ctx, h.f)
	}
	h.f.mtimeSet.Store(false)
	// A child process may close its copy of the descriptor first, so this does
	// not count as having told the program.
	return errors.Join(err, h.failure(h.told.Load()), h.lockLost())
}

// Sync is fsync(2): it returns when the file's content, and all that was done on
// this node before in its container, has committed or, on an eventual mount, is on disk.
func (h *Handle) Sync(ctx context.Context) error {
	err := h.v.publishNamed(ctx, h.f)
	if err == nil {
		err = h.f.home().persist(ctx)
	}
	h.f.mtimeSet.Store(false)
	return errors.Join(err, h.failure(h.told.Swap(h.f.failure.Load())), h.lockLost())
}

// failure returns the file's last failure, unless it is the one given.
func (h *Handle) failure(told *error) error {
	if last := h.f.failure.Load(); last != told {
		return *last
	}
	return nil
}

// Release ends the handle, and its locks. The file's last writer publishes what has come since
// its Flush, as pages written through a mapping do. If that fails, it is tried
// again in the background.
func (h *Handle) Release(ctx context.Context) error {
	h.used()
	err := h.v.unlockAll(ctx, h.f, h.isThrough)
	h.f.lockers.forget(h)
	if h.let(); h.f.writers.Load() > 0 {
		return err
	}
	return errors.Join(err, h.v.publishNamed(ctx, h.f))
}

// Truncate is truncate(2), for a file that the caller does not have open.
func (v *Volume) Truncate(ctx context.Context, ino meta.Ino, size int64) error {
	h, err := v.Open(ctx, ino, Access{Write: true})
	if err != nil {
		return err
	}
	defer h.let()
	if err := h.Truncate(ctx, size); err != nil {
		return err
	}
	return v.publishNamed(ctx, h.f)
}
