package volume

import (
	"errors"
	"math"
	"slices"
	"sort"

	"github.com/fluidfs/fluidfs/meta"
)

// tail is the rest of a listing, from the first page with an entry that has not
// committed. Such entries get other offsets when ops come to lie before theirs, and a
// listing that went by those would repeat some names and miss others.
type tail struct {
	taken   bool
	after   uint64
	entries []meta.Entry
}

// entries returns up to limit of the entries that follow an offset.
func (l *Listing) entries(tree leased, after uint64, limit int) ([]meta.Entry, error) {
	if l.tail.taken && after >= l.tail.after {
		return l.tail.page(tree, l.dir.Ino, after, limit)
	}
	if tree.tentative && tree.term != l.term {
		dir, err := tree.Inode(l.dir.Ino)
		if err != nil {
			return nil, err
		}
		l.term, l.dir.LastOffset = tree.term, dir.LastOffset
	}
	if after >= l.dir.LastOffset {
		return nil, nil
	}
	page, err := l.list(tree, after, limit)
	if err != nil || !tree.tentative {
		return page, err
	}
	if firm, err := l.areCommitted(page); firm || err != nil {
		return page, err
	}
	rest, err := l.list(tree, after, math.MaxInt)
	l.tail = tail{err == nil, after, rest}
	return page, err
}

func (l *Listing) list(tree leased, after uint64, limit int) ([]meta.Entry, error) {
	page, err := tree.List(l.dir.Ino, after, limit)
	return slices.DeleteFunc(page, func(e meta.Entry) bool { return e.Offset > l.dir.LastOffset }), err
}

func (l *Listing) areCommitted(page []meta.Entry) (bool, error) {
	if len(page) == 0 {
		return true, nil
	}
	// Offsets are given out in order, so the last entry speaks for the others.
	last := page[len(page)-1]
	e, err := committed(l.c, func(t meta.Tree) (meta.Entry, error) { return t.LookupSettled(l.dir.Ino, last.Name) })
	if errors.Is(err, meta.ErrNotFound) {
		return false, nil
	}
	return e.Offset == last.Offset, err
}

// page returns the names that still exist, with the inodes that they have now.
func (t tail) page(tree leased, dir meta.Ino, after uint64, limit int) (page []meta.Entry, _ error) {
	first := sort.Search(len(t.entries), func(i int) bool { return t.entries[i].Offset > after })
	for _, was := range t.entries[first:] {
		e, err := tree.Lookup(dir, was.Name)
		if errors.Is(err, meta.ErrNotFound) {
			continue
		} else if err != nil {
			return page, err
		}
		e.Offset = was.Offset
		if page = append(page, e); len(page) == limit {
			break
		}
	}
	return page, nil
}
