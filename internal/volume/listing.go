package volume

import (
	"context"

	"github.com/fluidfs/fluidfs/meta"
)

// dotEntries is how many offsets "." and ".." take up.
const dotEntries = 2

// Listing reads a directory, a page at a time. It is not safe for concurrent use.
type Listing struct {
	v   *Volume
	ino meta.Ino
	dir meta.Inode // as it was when the listing began

	mayCache, cacheIsValid bool
}

// Listed is an entry and, if it was asked for and may be kept, its inode.
type Listed struct {
	meta.Entry
	Answer *Answer
}

// List starts a listing, which must be closed. It never waits.
func (v *Volume) List(dir meta.Ino) *Listing {
	l := &Listing{v: v, ino: dir}
	if isClosed(v.started) {
		v.beats.used.Store(true)
		v.view.mu.RLock()
		defer v.view.mu.RUnlock()
		l.mayCache, l.cacheIsValid = v.listings.enter(v.leasedTree(), dir)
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
	if offset == 0 || l.dir.Ino == 0 {
		a, err := l.v.Stat(ctx, l.ino)
		if err != nil {
			return nil, err
		}
		l.dir = a.Inode
	}
	l.v.view.mu.RLock()
	tree := l.v.leasedTree()
	page, err := l.page(tree, offset, limit, withInodes)
	unwanted := l.mayCache && !l.v.listings.read(tree, l.dir, offset == 0)
	l.v.view.mu.RUnlock()
	if unwanted && len(page) == 0 {
		// The kernel uses a listing once it has seen the end, unless some is missing.
		l.v.dropListing(l.ino)
	}
	return page, err
}

func (l *Listing) page(tree leased, offset uint64, limit int, withInodes bool) ([]Listed, error) {
	page := []Listed{
		{Entry: meta.Entry{Name: ".", Ino: l.ino, Type: meta.TypeDir, Offset: 1}},
		{Entry: meta.Entry{Name: "..", Ino: l.dir.Parent, Type: meta.TypeDir, Offset: 2}},
	}[min(offset, dotEntries):]
	after := max(offset, dotEntries) - dotEntries
	if after >= l.dir.LastOffset || len(page) >= limit {
		return page[:min(len(page), limit)], nil
	}
	entries, err := tree.List(l.ino, after, limit-len(page))
	for _, e := range entries {
		if e.Offset > l.dir.LastOffset {
			break
		}
		e.Offset += dotEntries
		listed := Listed{Entry: e}
		if withInodes && tree.holds(l.ino, meta.ReadRight) {
			// What is left out here, a lookup will fetch, or say why not.
			if a, _, err := tree.answer(target{l.ino, e.Name, e.Ino}); err == nil && a.AttrsFor > 0 {
				listed.Answer = &a
			}
		}
		page = append(page, listed)
	}
	return page, err
}
