package volume

import (
	"context"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// maxRemembered bounds the closed files whose cached pages can be kept. The
// others are merely read again.
const maxRemembered = 128 << 10

// pages is what is known of the kernel's cache of a file. The kernel keeps pages
// without a timeout, and in step with the writes that pass through it, so the
// question is whether another node has written since it last dropped them.
type pages struct {
	noticed
	ends   span   // where the file ended before appends that the kernel was not told of
	valid  bool   // the cache holds nothing else
	upsets uint64 // how often it has gone out of date
	stale  bool   // and the kernel has not been told
}

// noticed is the last version of a file that this node has taken note of.
type noticed struct {
	version, altered edition
	size             int64
}

func noticing(n meta.Inode) noticed { return noticed{editionOf(n), edition{n.Altered, n.Hops}, n.Size} }

// pagesOf is for a file that is entering the table.
func (ft *fileTable) pagesOf(n meta.Inode) pages {
	version, known := ft.cached[n.Ino]
	delete(ft.cached, n.Ino)
	return pages{noticed: noticing(n), valid: known && version == editionOf(n)}
}

func (ft *fileTable) remember(f *file) {
	if f.pages.valid {
		putBounded(ft.cached, f.ino, f.pages.version, maxRemembered)
	}
}

// forgetClosed is for a log that may have gone back, and takes no pages on trust.
func (ft *fileTable) forgetClosed() {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	clear(ft.cached)
}

// notice compares the file's version with the last one noticed.
//
// The kernel is not told of appends. It drops a file's pages by itself when it
// learns of a new size, and telling it would make it ignore a size that is just
// on its way, so that a reader of a growing log could meet a false end.
func (ft *fileTable) notice(f *file, n meta.Inode) pages {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	if held := f.held.Load(); held != nil {
		n = held.Inode
	}
	if now := noticing(n); now.version != f.pages.version {
		ft.upset(f, now.altered != f.pages.altered || ft.tentative)
		if f.pages.ends.to == 0 {
			f.pages.ends.from = f.pages.size
		}
		f.pages.ends.to = max(f.pages.ends.to, f.pages.size+1)
		f.pages.noticed = noticing(n)
	}
	return f.pages
}

type span struct{ from, to int64 }

// dropOldEnds is for a file that is about to be written. The page in which it
// once ended may be cached, padded with zeros where another node has appended
// since, and a write that grows the file would make those zeros part of it
// without the kernel ever learning of a new size.
func (v *Volume) dropOldEnds(ctx context.Context, f *file, n meta.Inode) error {
	v.files.notice(f, n)
	v.files.mu.Lock()
	ends := f.pages.ends
	f.pages.ends = span{}
	v.files.mu.Unlock()
	cache := v.cache.Load()
	if ends.to == 0 || cache == nil {
		return nil
	}
	// The very write may have the page locked. It is then not cached yet, and
	// the request goes through once the write has returned.
	dropped := make(chan struct{})
	go func() {
		defer close(dropped)
		(*cache).DropPages(f.ino, ends.from, ends.to-ends.from)
	}()
	return wait.ForOr(ctx, cacheMargin, dropped)
}

// wrote records the end of a draft. The cache is of the new version only if that
// is the draft as it stood, and nothing else was noticed since the draft's base.
func (ft *fileTable) wrote(f *file, base edition, n meta.Inode, asDrafted bool) {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	if !asDrafted || f.pages.version != base {
		ft.upset(f, true)
	}
	f.pages.noticed = noticing(n)
}

func (ft *fileTable) upset(f *file, tell bool) {
	f.pages.valid = false
	f.pages.upsets++
	if tell {
		f.pages.stale = true
		ft.stale.Ring()
	}
}

// dropped records that the kernel emptied its cache after so many upsets.
func (ft *fileTable) dropped(f *file, upsets uint64) {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	if f.pages.upsets == upsets {
		f.pages.valid, f.pages.ends = true, span{}
	}
}

// dropStalePages runs by itself because the kernel can make it wait for a call.
func (v *Volume) dropStalePages(ctx context.Context) error {
	for v.files.stale.Wait(ctx) == nil {
		for _, f := range v.files.filter(func(f *file) bool { return f.pages.stale }) {
			v.dropPages(f)
		}
	}
	return ctx.Err()
}

// dropPages returns when the kernel has no pages of a file from before the last upset.
func (v *Volume) dropPages(f *file) {
	f.dropping.Lock()
	defer f.dropping.Unlock()
	v.files.mu.Lock()
	was := f.pages
	f.pages.stale = false
	v.files.mu.Unlock()
	if cache := v.cache.Load(); cache != nil && !was.valid {
		(*cache).DropPages(f.ino, 0, 0)
		v.files.dropped(f, was.upsets)
	}
}
