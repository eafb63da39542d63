package volume

import (
	"context"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// dotEntries is how many offsets "." and ".." take up.
const dotEntries = 2

// Listing reads a directory, a page at a time. It is not safe for concurrent use.
type Listing struct {
	v   *Volume
	c   *Container // nil until this node has heard of it
	ino meta.Ino
	dir meta.Inode // as it was when the listing began

	term uint64 // of the view that dir is from
	tail tail

	mayCache, cacheIsValid bool
}

// Listed is an entry and, if it was asked for and may be kept, its inode.
type Listed struct {
	meta.Entry
	Answer *Answer
}

// OpenDir is List for a Caller, which is how opendir(3) comes to see all that has returned.
func (v *Volume) OpenDir(ctx context.Context, dir meta.Ino) (*Listing, error) {
	if !isFrozen(dir) {
		if err := v.confirm(ctx, dir); err != nil {
			return nil, err
		}
	}
	return v.List(dir), nil
}

// List starts a listing, which must be closed. It never waits.
func (v *Volume) List(dir meta.Ino) *Listing {
	l := &Listing{v: v, c: v.find(dir.Container()), ino: dir}
	if c := l.c; c != nil && wait.Closed(c.started) {
		c.use.count()
		c.view.mu.RLock()
		defer c.view.mu.RUnlock()
		l.mayCache, l.cacheIsValid = v.listings.enter(c.leasedTree(), dir)
	}
	return l
}

// MayCache reports whether the kernel may use its cache for this listing.
func (l *Listing) MayCache() bool { return l.mayCache }

// CacheIsValid reports whether the kernel may keep what it has of the directory.
// If not, the caller must drop that before it uses the listing.
func (l *Listing) CacheIsValid() bool { return l.cacheIsValid }

// Close ends the listing.
func (l *Listing) Close() {
	if l.mayCache {
		l.v.listings.leave(l.ino)
	}
}

// After returns up to limit of the entries that follow an offset, "." and ".."
// among them. Offset zero starts afresh.
//
// Names made since the start are left out. Otherwise a program that renames
// each entry as it reads it would never reach the end.
func (l *Listing) After(ctx context.Context, offset uint64, limit int, withInodes bool) ([]Listed, error) {
	if isFrozen(l.ino) {
		return l.v.listFrozen(ctx, l.ino, offset, limit, withInodes)
	}
	if offset == 0 || l.dir.Ino == 0 {
		if err := l.begin(ctx); err != nil {
			return nil, err
		}
	}
	l.c.view.mu.RLock()
	tree := l.c.leasedTree()
	page, err := l.page(tree, offset, limit, withInodes)
	unwanted := l.mayCache && (l.dir.Ino != l.ino || !l.v.listings.read(tree, l.dir, offset == 0))
	l.c.view.mu.RUnlock()
	if unwanted && len(page) == 0 {
		// The kernel uses a listing once it has seen the end, unless some is missing.
		l.v.dropListing(l.ino)
	}
	return page, err
}

func (l *Listing) begin(ctx context.Context) (err error) {
	if l.c, err = l.v.container(ctx, l.ino.Container()); err != nil {
		l.dir = meta.Inode{}
		return err
	}
	l.c.view.mu.RLock()
	l.term, l.tail = l.c.view.shifts, tail{}
	l.c.view.mu.RUnlock()
	a, err := l.c.look(ctx, target{ino: l.ino, lists: true})
	if err != nil {
		return err
	}
	if l.dir = a.Inode; l.ino.IsTop() {
		// From the replica as it is, so as not to depend on the parent's quorum.
		if graft, err := l.v.View().GraftOf(l.c.id); err == nil {
			l.dir.Parent = graft.Dir
		}
	}
	return nil
}

// dots returns those of "." and ".." that follow an offset.
func dots(dir, parent meta.Ino, offset uint64) []Listed {
	return []Listed{
		{Entry: meta.Entry{Name: ".", Ino: dir, Type: meta.TypeDir, Offset: 1}},
		{Entry: meta.Entry{Name: "..", Ino: parent, Type: meta.TypeDir, Offset: 2}},
	}[min(offset, dotEntries):]
}

func (l *Listing) page(tree leased, offset uint64, limit int, withInodes bool) ([]Listed, error) {
	page := dots(l.ino, l.dir.Parent, offset)
	after := max(offset, dotEntries) - dotEntries
	if len(page) >= limit {
		return page[:min(len(page), limit)], nil
	}
	entries, err := l.entries(tree, after, limit-len(page))
	for _, e := range entries {
		e.Offset += dotEntries
		listed := Listed{Entry: e}
		if withInodes && tree.holds(l.ino, meta.ReadRight) {
			// What is left out here, a lookup will fetch, or say why not.
			if a, _, err := tree.answer(target{dir: l.ino, name: e.Name, ino: e.Ino}); err == nil && a.AttrsFor > 0 {
				listed.Answer = &a
			}
		}
		page = append(page, listed)
	}
	return page, err
}
