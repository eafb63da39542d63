package volume

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// suspect has watchPages look at a file.
func (ft *fileTable) suspect(f *file) {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	if ft.suspects == nil {
		ft.suspects = map[*file]bool{}
	}
	ft.suspects[f] = true
	ft.moved.Ring()
}

// suspectWritten is suspect for the open files among some records.
func (ft *fileTable) suspectWritten(writes []write) {
	ft.batches.Add(1)
	for _, w := range writes {
		if f := ft.find(meta.InoOfKey(w.key)); f != nil {
			ft.suspect(f)
		}
	}
}

func (ft *fileTable) suspectAll() {
	ft.batches.Add(1)
	ft.unforeseen.Store(true)
	ft.moved.Ring()
}

func (ft *fileTable) takeSuspects() (files []*file, unforeseen bool) {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	if unforeseen = ft.unforeseen.Swap(false); unforeseen {
		files = slices.Collect(maps.Values(ft.byIno))
	} else {
		files = slices.Collect(maps.Keys(ft.suspects))
	}
	ft.suspects = nil
	return files, unforeseen
}

// watchPages looks for new versions of open files, so that a program which keeps
// one open does not read old pages for ever.
func (v *Volume) watchPages(ctx context.Context) error {
	for v.files.moved.Wait(ctx) == nil {
		files, unforeseen := v.files.takeSuspects()
		for _, f := range files {
			c := f.in.Load()
			n, err := c.inode(f.ino)
			if errors.Is(err, meta.ErrElsewhere) || wait.Closed(c.removed) {
				n, err = v.catchSight(f) // or else at its arrival
			}
			if err == nil && (v.isForeign(n) || unforeseen || v.files.tentative) {
				v.files.notice(f, n)
			}
		}
		if !v.files.tentative { // recalls see to the listings
			continue
		}
		for id := range v.listings.inUse() {
			if c := v.find(id); c != nil {
				c.dropLostListings()
			}
		}
	}
	return ctx.Err()
}
