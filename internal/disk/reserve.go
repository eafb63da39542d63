package disk

import (
	"cmp"
	"errors"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// BallastName is the file in which a Reserve holds space. Its bytes mean nothing.
const BallastName = "ballast"

const (
	ballastBytes = 32 << 20
	sliceBytes   = 1 << 20
	// unlentBytes of the ballast are for the Reserve's own writers alone.
	unlentBytes = ballastBytes / 4

	spacePollInterval = 100 * time.Millisecond
)

// Reserve is an FS for writers that cannot recover from a failed write. It
// holds space in a ballast file, and gives that up a slice at a time when the
// disk is full. With none left, a write waits for space instead of failing.
type Reserve struct {
	FS
	log       *slog.Logger
	closed    chan struct{}
	closeOnce sync.Once
	waiting   atomic.Bool // a wait has been logged, and not yet its end

	mu        sync.Mutex
	heldBytes int64
}

// NewReserve keeps its ballast at the top of base. A disk without room for
// the ballast is no error: it is filled in when there is.
func NewReserve(base FS, log *slog.Logger) (*Reserve, error) {
	r := &Reserve{FS: base, log: cmp.Or(log, slog.Default()), closed: make(chan struct{})}
	f, err := base.Open(BallastName)
	if err == nil {
		r.heldBytes, err = f.Size()
		err = errors.Join(err, f.Close())
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	r.refill()
	return r, nil
}

// Close makes writes fail rather than wait for space, those that are waiting
// too. All else still works, so it can come before the closing of databases,
// which would otherwise wait for their writes.
func (r *Reserve) Close() error {
	r.closeOnce.Do(func() { close(r.closed) })
	return nil
}

// Create implements FS.
func (r *Reserve) Create(name string) (File, error) {
	var f File
	err := r.insist(func() (err error) {
		f, err = r.FS.Create(name)
		return err
	})
	if err != nil {
		return nil, err
	}
	return reserveFile{f, r}, nil
}

// Open implements FS.
func (r *Reserve) Open(name string) (File, error) {
	f, err := r.FS.Open(name)
	if err != nil {
		return nil, err
	}
	return reserveFile{f, r}, nil
}

// Rename implements FS.
func (r *Reserve) Rename(from, to string) error {
	return r.insist(func() error { return r.FS.Rename(from, to) })
}

// MkdirAll implements FS.
func (r *Reserve) MkdirAll(dir string) error {
	return r.insist(func() error { return r.FS.MkdirAll(dir) })
}

// SyncDir implements FS.
func (r *Reserve) SyncDir(dir string) error { return r.afterSync(r.FS.SyncDir(dir)) }

// insist repeats op for as long as it fails for want of space.
func (r *Reserve) insist(op func() error) error {
	for waited := false; ; {
		err := op()
		if !isFull(err) {
			if waited && r.waiting.CompareAndSwap(true, false) {
				r.log.Info("the data directory's disk has space again")
			}
			return err
		}
		if r.release(0) {
			continue
		}
		if waited = true; r.waiting.CompareAndSwap(false, true) {
			r.log.Error("the data directory's disk is full: changes wait until some space is freed on it", "cause", err)
		}
		select {
		case <-r.closed:
			return err
		case <-time.After(spacePollInterval):
		}
	}
}

// afterSync passes on a sync's outcome. A failed sync is never repeated: the
// kernel may have dropped the bytes, and would report success the second time.
func (r *Reserve) afterSync(err error) error {
	if err == nil {
		r.refill()
	} else if isFull(err) {
		r.release(0)
	}
	return err
}

func isFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// Lend gives up ballast, if it can, until the disk has some bytes free and a slice to
// spare. It is for work that needs room in order to make more.
func (r *Reserve) Lend(bytes int64) {
	for {
		if space, err := r.Space(); err != nil || space.FreeBytes >= bytes+sliceBytes || !r.release(unlentBytes) {
			return
		}
	}
}

// release gives up one slice of the ballast, unless it is down to a size, and reports whether it could.
func (r *Reserve) release(keepBytes int64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.heldBytes <= keepBytes {
		return false
	}
	f, err := r.FS.Open(BallastName)
	if err != nil {
		return false
	}
	left := max(0, r.heldBytes-sliceBytes)
	if errors.Join(f.Truncate(left), f.Close()) != nil {
		return false
	}
	r.heldBytes = left
	return true
}

// refill grows the ballast as far as Room allows. After a failure the next
// sync tries again.
func (r *Reserve) refill() {
	r.mu.Lock()
	defer r.mu.Unlock()
	short := func() bool { return r.heldBytes < ballastBytes && Room(r.FS, sliceBytes) == nil }
	if !short() {
		return
	}
	f, err := r.FS.Open(BallastName)
	if errors.Is(err, fs.ErrNotExist) {
		r.heldBytes = 0
		f, err = r.FS.Create(BallastName)
	}
	if err != nil {
		return
	}
	defer func() { _ = f.Close() }()

	// Zeros would take no space on a file system that compresses.
	noise := make([]byte, sliceBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for err == nil && short() {
		var n int
		n, err = f.WriteAt(noise, r.heldBytes)
		r.heldBytes += int64(n)
	}
}

type reserveFile struct {
	File
	reserve *Reserve
}

func (f reserveFile) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.reserve.insist(func() error {
		n, err = f.File.WriteAt(p, off)
		return err
	})
	return n, err
}

func (f reserveFile) Sync() (err error) {
	_ = f.reserve.insist(func() error {
		if err = f.File.Sync(); errors.Is(err, ErrSyncNotBegun) {
			return err
		}
		return nil
	})
	return f.reserve.afterSync(err)
}
