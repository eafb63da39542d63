package disktest

import (
	"cmp"
	"io"
	"io/fs"
	"maps"
	"syscall"
)

const pageBytes = 4096

// page never changes once it is part of a file, so copies of a disk share it.
type page [pageBytes]byte

// content is a file's bytes. Missing pages, and all past the size, are zeros.
type content struct {
	size  int64
	pages map[int64]*page
}

func (c content) clone() content { return content{c.size, maps.Clone(c.pages)} }

// copyPage returns a copy of a page that the caller may change.
func (c content) copyPage(index int64) *page {
	p := new(page)
	if old := c.pages[index]; old != nil {
		*p = *old
	}
	return p
}

// resize sets the size and returns the pages that this changed.
func (c *content) resize(size int64) (changed []int64) {
	c.size = size
	for index := range c.pages {
		switch keep := size - index*pageBytes; {
		case keep <= 0:
			delete(c.pages, index)
		case keep < pageBytes:
			p := c.copyPage(index)
			clear(p[keep:])
			c.pages[index] = p
		default:
			continue
		}
		changed = append(changed, index)
	}
	return changed
}

type inode struct {
	live, synced content
	dirty        map[int64]bool // the pages that the next sync stores
}

func newInode(synced content) *inode {
	return &inode{live: synced.clone(), synced: synced, dirty: map[int64]bool{}}
}

func (n *inode) truncate(size int64) {
	for _, index := range n.live.resize(size) {
		n.dirty[index] = true
	}
}

type file struct {
	mem    *Mem
	name   string
	inode  *inode
	closed bool
}

// call runs one operation under the lock, handing it any injected failure.
func (f *file) call(op string, run func(fault error) error) error {
	f.mem.mu.Lock()
	defer f.mem.mu.Unlock()
	if f.closed {
		return pathError(op, f.name, fs.ErrClosed)
	}
	fault := f.mem.takeFault()
	return pathError(op, f.name, cmp.Or(fault, run(fault)))
}

func (f *file) ReadAt(p []byte, off int64) (n int, err error) {
	err = f.call("read", func(fault error) error {
		if off < 0 {
			return syscall.EINVAL
		}
		live := f.inode.live
		for want := min(int64(len(p)), live.size-off); fault == nil && int64(n) < want; {
			at := off + int64(n)
			n += copy(p[n:want], cmp.Or(live.pages[at/pageBytes], &zeros)[at%pageBytes:])
		}
		return nil
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

var zeros page

func (f *file) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.call("write", func(fault error) error {
		if off < 0 {
			return syscall.EINVAL
		}
		if fault != nil {
			p = p[:len(p)/2]
		}
		live := &f.inode.live
		for free := f.mem.freeBytes(); n < len(p); {
			at := off + int64(n)
			index := at / pageBytes
			if live.pages[index] == nil {
				if free -= pageBytes; free < 0 {
					return syscall.ENOSPC
				}
			}
			changed := live.copyPage(index)
			n += copy(changed[at%pageBytes:], p[n:])
			live.pages[index], f.inode.dirty[index] = changed, true
			live.size = max(live.size, off+int64(n))
		}
		return nil
	})
	return n, err
}

func (f *file) Size() (size int64, err error) {
	err = f.call("stat", func(error) error {
		size = f.inode.live.size
		return nil
	})
	return size, err
}

func (f *file) Truncate(size int64) error {
	return f.call("truncate", func(fault error) error {
		if size < 0 {
			return syscall.EINVAL
		}
		if fault == nil {
			f.inode.truncate(size)
		}
		return nil
	})
}

func (f *file) Sync() error {
	f.mem.beforeSync()
	return f.call("sync", func(fault error) error {
		n := f.inode
		defer clear(n.dirty)
		if fault != nil {
			return nil
		}
		if n.live.size < n.synced.size {
			n.synced.resize(n.live.size)
		}
		n.synced.size = n.live.size
		for index := range n.dirty {
			if n.synced.pages[index] = n.live.pages[index]; n.live.pages[index] == nil {
				delete(n.synced.pages, index)
			}
		}
		return nil
	})
}

func (f *file) Close() error {
	f.mem.mu.Lock()
	defer f.mem.mu.Unlock()
	if f.closed {
		return pathError("close", f.name, fs.ErrClosed)
	}
	f.closed = true
	f.mem.openFiles--
	return nil
}

// Forget implements disk.File.
func (*file) Forget(_, _ int64) {}
