package volume

import (
	"cmp"
	"context"
	"errors"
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
	in       atomic.Pointer[Container] // where it was last found
	refs     int                       // handles, lockers and the draft; guarded by the table
	writers  atomic.Int32
	pages    pages      // guarded by the table
	dropping sync.Mutex // held while the kernel drops them
	lockers  lockers
	frozen   *frozenContent // if it is in a snapshot, and so not in the table

	// turn is held to change or publish the content. That can take long, so
	// readers do without it.
	turn     turn
	mtimeSet atomic.Bool // by a program, since it last wrote or closed

	mu    sync.RWMutex // held, in turn, to change the draft
	draft *draft

	summary   atomic.Pointer[summary] // of the draft; nil if there is none
	published atomic.Pointer[version] // the last version that was read
	failure   atomic.Pointer[error]   // the last draft that did not become a version
	loser     atomic.Pointer[loser]   // its last write that went to a conflict copy
	abandoned atomic.Bool             // its draft must not become a version, and is to be kept as a copy

	// These are for a tentative view: see held.go.
	held     atomic.Pointer[content] // set and cleared with the table locked
	seen     atomic.Pointer[content] // by the last read
	nameless atomic.Bool             // by this node's own doing
}

// summary is what can be known of a draft without waiting for its writer.
type summary struct {
	size, dataBytes int64
	mtime, ctime    time.Time
	base            edition
	baseRecipe      chunk.Recipe
	replaces        bool
	hidesContent    bool // it replaces a version that was not empty
	borrows         bool
	begun           time.Time
}

// edition names a version of a file wherever it goes. Its id alone means nothing
// outside one stay in one container.
type edition struct {
	meta.OpID
	hops uint64
}

func editionOf(n meta.Inode) edition { return edition{n.Version, n.Hops} }

// version is an edition's recipe.
type version struct {
	edition
	in     *Container
	recipe chunk.Recipe
}

// content is a file as the view of its container had it.
type content struct {
	meta.Inode
	in     *Container
	recipe chunk.Recipe
}

// Get and Put make a file the chunk.Blobs of its draft, which may outlast its stay
// in a container.
func (f *file) Get(ctx context.Context, blob chunk.Hash) ([]byte, error) {
	return f.blobs().Get(ctx, blob)
}

func (f *file) Put(ctx context.Context, data []byte) (chunk.Hash, error) {
	return f.blobs().Put(ctx, data)
}

func (f *file) blobs() Blobs { return f.in.Load().blobs }

func (f *file) summarize() {
	d := f.draft
	f.summary.Store(&summary{
		size: d.Size(), dataBytes: d.DataBytes(), mtime: d.mtime, ctime: d.ctime,
		base: editionOf(d.base.Inode), baseRecipe: d.base.recipe,
		replaces: d.replaces, hidesContent: d.replaces && d.base.Size > 0, borrows: d.borrows, begun: d.begun,
	})
}

// ripe reports whether the file has a draft that may be published before it is
// closed. Half a rewrite must not take the place of the whole old content.
func (f *file) ripe() bool {
	s := f.summary.Load()
	return s != nil && (!s.hidesContent || f.writers.Load() == 0)
}

func (f *file) fail(err error) { f.failure.Store(&err) }

// current returns the file as it is held, or else as the view has it, in whichever
// container that is.
func (v *Volume) current(ctx context.Context, f *file) (now content, err error) {
	if f.frozen != nil {
		return f.frozen.current()
	}
	if held := f.held.Load(); held != nil {
		return held.current()
	}
	err = v.onFile(ctx, f, func(c *Container) (err error) {
		now, err = c.current(f)
		return err
	})
	if !v.files.tentative {
		return now, err
	}
	switch last := f.seen.Load(); {
	case errors.Is(err, meta.ErrNotFound) && last != nil:
		return *last, nil
	case err == nil && (last == nil || editionOf(last.Inode) != editionOf(now.Inode)):
		f.seen.Store(new(now))
		v.files.notice(f, now.Inode) // or it could come and go between two looks of watchPages
	}
	return now, err
}

// lastSeen returns what is left of a file that a tentative view has lost, or nil.
func (f *file) lastSeen() *content { return cmp.Or(f.held.Load(), f.seen.Load()) }

func (c *Container) current(f *file) (content, error) {
	return read(c, func(t meta.Tree) (content, error) {
		n, err := t.Inode(f.ino)
		if err != nil {
			return content{}, err
		}
		if last := f.published.Load(); last != nil && last.edition == editionOf(n) && last.in == c {
			return content{n, c, last.recipe}, nil
		}
		found, err := t.Version(f.ino, n.Version)
		if err == nil {
			f.published.Store(&version{editionOf(n), c, found.Recipe})
		}
		return content{n, c, found.Recipe}, err
	})
}

// currentOver is current that moves the file's draft to wherever the file has gone.
// The caller has the turn.
func (v *Volume) currentOver(ctx context.Context, f *file) (now content, err error) {
	d := f.draft
	err = v.onFile(ctx, f, func(c *Container) (err error) {
		if now, err = c.current(f); err != nil || c == d.base.in && now.Hops == d.base.Hops {
			return err
		}
		var same bool
		base, err := read(c, func(t meta.Tree) (base meta.Inode, err error) {
			base, same, err = t.Arrived(f.ino, d.base.recipe)
			return base, err
		})
		if err != nil {
			return err
		}
		d.base.Inode, d.base.in, d.adrift, d.borrows = base, c, !same, true
		if d.lockedIn != 0 { // a file cannot leave while it is locked
			f.abandoned.Store(true)
		}
		f.summarize()
		return nil
	})
	return now, err
}
