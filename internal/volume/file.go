package volume

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

// file is a regular file that is open or dirty on this node. All its handles
// share it, so they see each other's writes as on a local disk.
type file struct {
	ino      meta.Ino
	refs     int // handles, lockers and the draft; guarded by the table
	writers  atomic.Int32
	pages    pages      // guarded by the table
	dropping sync.Mutex // held while the kernel drops them
	lockers  lockers

	// turn is held to change or publish the content. That can take long, so
	// readers do without it.
	turn     turn
	mtimeSet atomic.Bool // by a program, since it last wrote or closed

	mu    sync.RWMutex // held, in turn, to change the draft
	draft *draft

	summary   atomic.Pointer[summary] // of the draft; nil if there is none
	published atomic.Pointer[content] // the last version that was read
	failure   atomic.Pointer[error]   // the last draft that did not become a version
	loser     atomic.Pointer[loser]   // its last write that went to a conflict copy
	abandoned atomic.Bool             // its draft must not become a version, and is to be kept as a copy
}

// summary is what can be known of a draft without waiting for its writer.
type summary struct {
	size, dataBytes int64
	mtime, ctime    time.Time
	base            meta.OpID
	replaces        bool
	hidesContent    bool // it replaces a version that was not empty
	begun           time.Time
}

// content is a version of a file.
type content struct {
	version meta.OpID
	recipe  chunk.Recipe
}

func (f *file) summarize() {
	d := f.draft
	f.summary.Store(&summary{
		size: d.Size(), dataBytes: d.DataBytes(), mtime: d.mtime, ctime: d.ctime,
		base: d.base.Version, replaces: d.replaces, hidesContent: d.replaces && d.base.Size > 0, begun: d.begun,
	})
}

// ripe reports whether the file has a draft that may be published before it is
// closed. Half a rewrite must not take the place of the whole old content.
func (f *file) ripe() bool {
	s := f.summary.Load()
	return s != nil && (!s.hidesContent || f.writers.Load() == 0)
}

func (f *file) fail(err error) { f.failure.Store(&err) }

// current returns the file's inode and recipe in the view.
func (v *Volume) current(f *file) (n meta.Inode, recipe chunk.Recipe, err error) {
	recipe, err = read(v, func(t meta.Tree) (chunk.Recipe, error) {
		if n, err = t.Inode(f.ino); err != nil {
			return chunk.Recipe{}, err
		}
		if c := f.published.Load(); c != nil && c.version == n.Version {
			return c.recipe, nil
		}
		version, err := t.Version(f.ino, n.Version)
		if err == nil {
			f.published.Store(&content{n.Version, version.Recipe})
		}
		return version.Recipe, err
	})
	return n, recipe, err
}
