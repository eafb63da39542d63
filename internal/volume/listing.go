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
}

// Listed is an entry and, if it was asked for and may be kept, its inode.
type Listed struct {
	meta.Entry
	Answer *Answer
}

// List starts a listing.
func (v *Volume) List(dir meta.Ino) *Listing { return &Listing{v: v, ino: dir} }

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
	page := []Listed{
		{Entry: meta.Entry{Name: ".", Ino: l.ino, Type: meta.TypeDir, Offset: 1}},
		{Entry: meta.Entry{Name: "..", Ino: l.dir.Parent, Type: meta.TypeDir, Offset: 2}},
	}[min(offset, dotEntries):]
	after := max(offset, dotEntries) - dotEntries
	if after >= l.dir.LastOffset || len(page) >= limit {
		return page[:min(len(page), limit)], nil
	}

	l.v.view.mu.RLock()
	defer l.v.view.mu.RUnlock()
	tree := l.v.leasedTree()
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
