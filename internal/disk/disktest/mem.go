// Package disktest provides a disk in memory that can lose power, fill up and fail.
package disktest

import (
	"io/fs"
	"path"
	"slices"
	"sync"
	"syscall"

	"github.com/fluidfs/fluidfs/internal/disk"
)

// Mem is a disk.FS in memory that knows what has been synced.
type Mem struct {
	mu            sync.Mutex
	dirs          map[string]bool
	names         map[string]*inode
	syncedNames   map[string]*inode
	renames       []rename // what leads from syncedNames to names
	capacityBytes int64
	openFiles     int
	onSync        func()
	fault         error // for the call after callsToFault more
	callsToFault  int
}

// rename is one atomic change of names. A creation has no from, a removal no to.
type rename struct {
	from, to string
	inode    *inode
}

func (r rename) apply(names map[string]*inode) {
	delete(names, r.from)
	if r.to != "" {
		names[r.to] = r.inode
	}
}

// New returns an empty disk of 1 TiB.
func New() *Mem {
	return &Mem{
		dirs:          map[string]bool{".": true},
		names:         map[string]*inode{},
		syncedNames:   map[string]*inode{},
		capacityBytes: 1 << 40,
	}
}

// OnSync has hook called just before each sync of a file or a directory. The
// disk is not locked meanwhile, so the hook may call Crash.
func (m *Mem) OnSync(hook func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.onSync = hook
}

// SetCapacity sets the size of the disk, which may be less than it holds.
func (m *Mem) SetCapacity(bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.capacityBytes = bytes
}

// FailAfter lets n calls succeed and fails the next one, and only that, with
// err. A nil err calls the failure off. A write that fails is half done. A
// sync that fails does as Linux does: the bytes stay readable, but no later
// sync stores them.
func (m *Mem) FailAfter(n int, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.callsToFault, m.fault = n, err
}

// FailurePending reports whether the call that FailAfter chose is yet to come.
func (m *Mem) FailurePending() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.fault != nil
}

// OpenFiles returns how many files have been opened and not closed.
func (m *Mem) OpenFiles() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.openFiles
}

// call runs one operation under the lock, unless it is the one to fail.
func (m *Mem) call(op, name string, run func() error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	err := m.takeFault()
	if err == nil {
		err = run()
	}
	return pathError(op, name, err)
}

func (m *Mem) takeFault() (err error) {
	if m.callsToFault == 0 {
		err, m.fault = m.fault, nil
	} else {
		m.callsToFault--
	}
	return err
}

func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

func (m *Mem) beforeSync() {
	m.mu.Lock()
	hook := m.onSync
	m.mu.Unlock()
	if hook != nil {
		hook()
	}
}

func (m *Mem) rename(r rename) {
	r.apply(m.names)
	m.renames = append(m.renames, r)
}

// checkName returns why name cannot be a file's, if it cannot.
func (m *Mem) checkName(name string) error {
	switch {
	case m.dirs[name]:
		return syscall.EISDIR
	case !m.dirs[path.Dir(name)]:
		return syscall.ENOENT
	}
	return nil
}

func (m *Mem) freeBytes() int64 {
	free := m.capacityBytes
	for _, n := range m.names {
		free -= int64(len(n.live.pages)) * pageBytes
	}
	return max(0, free)
}

// Create implements disk.FS.
func (m *Mem) Create(name string) (f disk.File, err error) {
	name = path.Clean(name)
	err = m.call("create", name, func() error {
		if err := m.checkName(name); err != nil {
			return err
		}
		if m.names[name] == nil {
			if m.freeBytes() == 0 {
				return syscall.ENOSPC
			}
			m.rename(rename{to: name, inode: newInode(content{pages: map[int64]*page{}})})
		}
		m.names[name].truncate(0)
		f = m.open(name)
		return nil
	})
	return f, err
}

// Open implements disk.FS.
func (m *Mem) Open(name string) (f disk.File, err error) {
	name = path.Clean(name)
	err = m.call("open", name, func() error {
		if m.names[name] == nil {
			return syscall.ENOENT
		}
		f = m.open(name)
		return nil
	})
	return f, err
}

func (m *Mem) open(name string) *file {
	m.openFiles++
	return &file{mem: m, name: name, inode: m.names[name]}
}

// Remove implements disk.FS, for files.
func (m *Mem) Remove(name string) error {
	name = path.Clean(name)
	return m.call("remove", name, func() error {
		if m.names[name] == nil {
			return syscall.ENOENT
		}
		m.rename(rename{from: name})
		return nil
	})
}

// Rename implements disk.FS, for files.
func (m *Mem) Rename(from, to string) error {
	from, to = path.Clean(from), path.Clean(to)
	return m.call("rename", from, func() error {
		if m.names[from] == nil {
			return syscall.ENOENT
		}
		if err := m.checkName(to); err != nil {
			return err
		}
		m.rename(rename{from, to, m.names[from]})
		return nil
	})
}

// MkdirAll implements disk.FS.
func (m *Mem) MkdirAll(dir string) error {
	return m.call("mkdir", dir, func() error {
		var missing []string
		for d := path.Clean(dir); !m.dirs[d] && d != "/"; d = path.Dir(d) {
			if m.names[d] != nil {
				return syscall.ENOTDIR
			}
			missing = append(missing, d)
		}
		for _, d := range missing {
			m.dirs[d] = true
		}
		return nil
	})
}

// List implements disk.FS.
func (m *Mem) List(dir string) (names []string, err error) {
	dir = path.Clean(dir)
	err = m.call("list", dir, func() error {
		if !m.dirs[dir] {
			return syscall.ENOENT
		}
		add := func(name string) {
			if name != "." && path.Dir(name) == dir {
				names = append(names, path.Base(name))
			}
		}
		for name := range m.dirs {
			add(name)
		}
		for name := range m.names {
			add(name)
		}
		return nil
	})
	slices.Sort(names)
	return names, err
}

// SyncDir implements disk.FS.
func (m *Mem) SyncDir(dir string) error {
	m.beforeSync()
	dir = path.Clean(dir)
	inDir := func(name string) bool { return name != "" && path.Dir(name) == dir }
	return m.call("sync", dir, func() error {
		if !m.dirs[dir] {
			return syscall.ENOENT
		}
		var elsewhere []rename
		for _, r := range m.renames {
			if inDir(r.from) || inDir(r.to) {
				r.apply(m.syncedNames)
			} else {
				elsewhere = append(elsewhere, r)
			}
		}
		m.renames = elsewhere
		return nil
	})
}

// Space implements disk.FS.
func (m *Mem) Space() (space disk.Space, err error) {
	err = m.call("statfs", ".", func() error {
		space = disk.Space{TotalBytes: m.capacityBytes, FreeBytes: m.freeBytes()}
		return nil
	})
	return space, err
}
