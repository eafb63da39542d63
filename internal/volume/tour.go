package volume

import (
	"context"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// A directory is being toured once reads have turned to so many of its
	// entries, one soon after another.
	minTourTurns  = 3
	tourEndsAfter = 10 * time.Second

	// Of each file, its head is fetched. Long files are left to their own read-ahead.
	headBytes          = 1 << 20
	maxTouredFileBytes = 8 << 20
	// minVisitBytes is what an entry counts for at least, which bounds their number.
	minVisitBytes = 16 << 10
	// A tour is fetched for up to aheadPerVisit times as far as it has come.
	aheadPerVisit = 16
	// Reading a file that was not fetched writes off so many times its size of
	// those that were, or a reader who skips files would bring the tour to a halt.
	writeOffPerMiss = 4

	maxVisits        = 256
	maxTourEntries   = 32 << 10
	tourPageSize     = 64
	maxPagesPerVisit = 256
)

// tour is a run of reads of one file after another, as by grep -r, tar or a
// compiler. Their order cannot be known, so it fetches what is nearest to the
// last: the files beside it, the directories beside it, and so on upwards, as
// far as reads have been seen to range.
type tour struct {
	c       *Container // of the last visit, which is as far as it fetches
	last    time.Time
	dirs    map[meta.Ino]*touredDir
	fetched map[meta.Ino]bool // and not read yet

	readBytes, aheadBytes int64
	pagesLeft             int // that this visit may list
}

// touredDir is how far reads, and the fetching for them, have come in a directory.
type touredDir struct {
	turns     int
	lastEntry meta.Ino

	// It is listed twice: for its files, and then for its directories.
	filesDone, done bool
	after           uint64
}

func (v *Volume) followTours(ctx context.Context) error {
	var t tour
	for {
		select {
		case f := <-v.visits:
			if time.Since(t.last) > tourEndsAfter || len(t.dirs)+len(t.fetched) > maxTourEntries {
				t = tour{dirs: map[meta.Ino]*touredDir{}, fetched: map[meta.Ino]bool{}}
			}
			_ = t.visit(ctx, f.in.Load(), f.ino) // an error is a read's to report, if it comes to that
			t.last = time.Now()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func visitBytes(n meta.Inode) int64 { return min(max(n.Size, minVisitBytes), headBytes) }

func (t *tour) dir(ino meta.Ino) *touredDir {
	if t.dirs[ino] == nil {
		t.dirs[ino] = new(touredDir)
	}
	return t.dirs[ino]
}

// visit notes that a file is being read, and fetches what may be next.
func (t *tour) visit(ctx context.Context, c *Container, ino meta.Ino) error {
	t.c = c
	n, err := t.c.inode(ino)
	if err != nil || n.Home() == 0 || n.Size > maxTouredFileBytes || t.dir(n.Home()).lastEntry == ino {
		return err
	}
	path, err := read(t.c, func(tree meta.Tree) (meta.Ancestry, error) { return tree.Ancestry(n.Home()) })
	if err != nil {
		return err
	}
	bytes := visitBytes(n)
	if t.readBytes += bytes; !t.fetched[ino] {
		bytes *= writeOffPerMiss
	}
	delete(t.fetched, ino)
	t.aheadBytes = max(t.aheadBytes-bytes, 0)

	window := min(aheadPerVisit*t.readBytes, t.c.blobs.AheadBytes())
	t.pagesLeft = maxPagesPerVisit
	for i, dir := range t.turn(path, ino) {
		if i == 1 {
			window /= 2 // the rest is kept for wherever the reader goes next
		}
		if err := t.fetchDir(ctx, dir, window); err != nil {
			return err
		}
	}
	return nil
}

// turn notes a read below each directory of a path, and returns the part of the
// path that is being toured.
func (t *tour) turn(path meta.Ancestry, entry meta.Ino) (toured meta.Ancestry) {
	for i, dir := range path {
		d := t.dir(dir)
		if d.lastEntry != entry {
			d.turns, d.lastEntry = d.turns+1, entry
		}
		if entry = dir; d.turns >= minTourTurns {
			toured = path[:i+1]
		}
	}
	return toured
}

// fetchDir goes on through a directory's tree, until the window is full.
func (t *tour) fetchDir(ctx context.Context, dir meta.Ino, window int64) error {
	d := t.dir(dir)
	// Waiting for an eighth of the window to be free makes for full batches.
	for !d.done && t.aheadBytes < window*7/8 && t.pagesLeft > 0 {
		t.pagesLeft--
		page, err := read(t.c, func(tree meta.Tree) ([]meta.Entry, error) { return tree.List(dir, d.after, tourPageSize) })
		switch {
		case err != nil:
		case len(page) == 0:
			d.filesDone, d.done, d.after = true, d.filesDone, 0
		case d.filesDone:
			err = t.fetchSubdir(ctx, d, page, window)
		default:
			err = t.fetchFiles(ctx, d, page, window)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// fetchSubdir goes on with the first directory of a page.
func (t *tour) fetchSubdir(ctx context.Context, d *touredDir, page []meta.Entry, window int64) error {
	i := slices.IndexFunc(page, func(e meta.Entry) bool { return e.IsDir() && !e.IsGraft() })
	if i < 0 {
		d.after = page[len(page)-1].Offset
		return nil
	}
	err := t.fetchDir(ctx, page[i].Ino, window)
	if t.dir(page[i].Ino).done {
		d.after = page[i].Offset
	}
	return err
}

func (t *tour) fetchFiles(ctx context.Context, d *touredDir, page []meta.Entry, window int64) error {
	var heads []chunk.Piece
	defer func() { prefetch(t.c.blobs, heads) }()
	for _, e := range page {
		if t.aheadBytes >= window {
			break
		}
		if d.after = e.Offset; e.Type != meta.TypeRegular {
			continue
		}
		n, err := t.c.current(&file{ino: e.Ino})
		if err != nil {
			return err
		}
		if n.DataBytes == 0 || n.Size > maxTouredFileBytes {
			continue
		}
		t.fetched[e.Ino], t.aheadBytes = true, t.aheadBytes+visitBytes(n.Inode)
		err = n.recipe.Walk(ctx, t.c.blobs, 0, headBytes, func(p chunk.Piece) bool {
			if !p.Extent.IsHole() {
				heads = append(heads, p)
			}
			return len(heads) < maxReadAheadPieces
		})
		if err != nil {
			return err
		}
	}
	return nil
}
