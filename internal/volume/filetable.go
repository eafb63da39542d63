package volume

import (
	"sync"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// fileTable holds the files that are open or dirty.
type fileTable struct {
	moved      wait.Bell     // some of them are suspect: another node may have changed them
	unforeseen atomic.Bool   // all are, and this node's own versions may not be what it took them for
	batches    atomic.Uint64 // of other nodes' ops so far
	stale      wait.Bell     // the cached pages of some are out of date
	// tentative says that the version after a file's last need not descend from it.
	tentative bool

	mu       sync.RWMutex
	byIno    map[meta.Ino]*file
	suspects map[*file]bool
	cached   map[meta.Ino]edition // for other files, the version that cached pages are of
}

func (ft *fileTable) init(tentative bool) {
	ft.moved, ft.stale, ft.tentative = wait.NewBell(), wait.NewBell(), tentative
	ft.byIno, ft.cached = map[meta.Ino]*file{}, map[meta.Ino]edition{}
}

func (ft *fileTable) find(ino meta.Ino) *file {
	ft.mu.RLock()
	defer ft.mu.RUnlock()
	return ft.byIno[ino]
}

func (ft *fileTable) filter(keep func(*file) bool) (files []*file) {
	ft.mu.RLock()
	defer ft.mu.RUnlock()
	for _, f := range ft.byIno {
		if keep(f) {
			files = append(files, f)
		}
	}
	return files
}

func (ft *fileTable) dirty() []*file {
	return ft.filter(func(f *file) bool { return f.summary.Load() != nil })
}

// acquire returns the file for an inode, and keeps it in the table until release.
func (ft *fileTable) acquire(c *Container, n meta.Inode, write bool) *file {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	f := ft.byIno[n.Ino]
	if f == nil {
		f = &file{ino: n.Ino, turn: newTurn(), lockers: lockers{turn: newTurn()}, pages: ft.pagesOf(n)}
		ft.byIno[n.Ino] = f
	}
	f.in.Store(c)
	if write {
		f.writers.Add(1)
	}
	f.refs++
	return f
}

// retain is acquire for a file that the caller has already.
func (ft *fileTable) retain(f *file) {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	f.refs++
}

func (ft *fileTable) release(f *file) {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	if f.refs--; f.refs == 0 {
		delete(ft.byIno, f.ino)
		ft.remember(f)
	}
}

// onlyUser reports whether just one handle, or the draft, keeps a file in the table.
func (ft *fileTable) onlyUser(f *file) bool {
	ft.mu.RLock()
	defer ft.mu.RUnlock()
	return f.refs == 1
}
