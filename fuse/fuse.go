// Package fuse translates the kernel's FUSE requests into calls on a volume. It
// has no file system logic, and no inode table: a node id is an inode number,
// but for that of the mount's top.
//
// It is a part of FluidFS's implementation and is not offered to other
// programs: it may change in any release.
package fuse

import (
	"log/slog"
	"sync"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fluidfs/fluidfs/internal/meter"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

// blockBytes is the size in which programs are advised to read and write. Each
// call is a round trip through the kernel, so it is more than a page.
const blockBytes = 64 << 10

type fileSystem struct {
	gofuse.RawFileSystem // answers ENOSYS to the rest

	v     *volume.Volume
	log   *slog.Logger
	meter *meter.Meter
	conn  *conn
	calls gate
	files table[*volume.Handle]
	dirs  table[*volume.Listing]

	// directAppends says that the kernel keeps its page cache coherent with
	// handles that bypass it, and can map them (Linux 6.6).
	directAppends bool
}

func (fs *fileSystem) String() string { return fsName }

func (fs *fileSystem) StatFs(cancel <-chan struct{}, in *gofuse.InHeader, out *gofuse.StatfsOut) gofuse.Status {
	return fs.serve(cancel, in, func(*request) error {
		const unitBytes = 4096
		space, usage, err := fs.v.Space()
		free := uint64(space.FreeBytes) / unitBytes
		*out = gofuse.StatfsOut{
			Bsize: unitBytes, Frsize: unitBytes, NameLen: meta.MaxNameBytes,
			Blocks: uint64(space.TotalBytes) / unitBytes, Bfree: free, Bavail: free,
			// Inodes are limited only by space.
			Files: uint64(usage.Inodes) + free, Ffree: free,
		}
		return err
	})
}

func fillAttr(out *gofuse.Attr, n meta.Inode) {
	const sectorBytes, dirBytes = 512, 4096
	size, stored := n.Size, n.DataBytes
	if n.IsDir() {
		size, stored = dirBytes, dirBytes
	}
	*out = gofuse.Attr{
		Ino: uint64(n.Ino), Mode: n.Mode, Nlink: n.Links, Rdev: n.Device,
		Owner: gofuse.Owner{Uid: n.UID, Gid: n.GID},
		Size:  uint64(size), Blocks: (uint64(stored) + sectorBytes - 1) / sectorBytes, Blksize: blockBytes,
	}
	out.Atime, out.Atimensec = kernelTime(n.Atime)
	out.Mtime, out.Mtimensec = kernelTime(n.Mtime)
	out.Ctime, out.Ctimensec = kernelTime(n.Ctime)
}

// kernelTime wraps times before 1970 around, as the kernel expects.
func kernelTime(t time.Time) (sec uint64, nsec uint32) {
	return uint64(t.Unix()), uint32(t.Nanosecond())
}

// entry answers with an inode, if there is one. It passes err on.
func entry(out *gofuse.EntryOut, a volume.Answer, err error) error {
	if err == nil {
		out.NodeId = uint64(a.Ino)
		out.SetEntryTimeout(a.EntryFor)
		out.SetAttrTimeout(a.AttrsFor)
		fillAttr(&out.Attr, a.Inode)
	}
	return err
}

// attr is entry for an answer that has attributes alone.
func attr(out *gofuse.AttrOut, a volume.Answer, err error) error {
	if err == nil {
		out.SetTimeout(a.AttrsFor)
		fillAttr(&out.Attr, a.Inode)
	}
	return err
}

// table gives numbers to the things that the kernel has open.
type table[T any] struct {
	mu    sync.RWMutex
	last  uint64
	items map[uint64]T
}

func (t *table[T]) add(item T) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.items == nil {
		t.items = map[uint64]T{}
	}
	t.last++
	t.items[t.last] = item
	return t.last
}

func (t *table[T]) get(number uint64) T {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.items[number]
}

func (t *table[T]) remove(number uint64) T {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer delete(t.items, number)
	return t.items[number]
}
