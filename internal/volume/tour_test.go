package volume

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

// grove is directories of small files, each with a content of its own.
type grove struct {
	*node
	files [][]meta.Ino
}

func groveContent(dir, i int) []byte { return fmt.Appendf(nil, "%d/%d", dir, i) }

func plant(w *world, dirs, filesEach int) grove {
	g := grove{w.add(), make([][]meta.Ino, dirs)}
	for dir := range dirs {
		d, err := g.Create(ctx, meta.Create{Dir: meta.Root, Name: fmt.Sprint(dir), Mode: meta.TypeDir | 0o755})
		w.check(err)
		for i := range filesEach {
			h, f, err := g.CreateOpen(ctx, meta.Create{Dir: d.Ino, Name: fmt.Sprint(i), Mode: 0o644}, Access{Write: true})
			w.check(err)
			w.check(h.WriteAt(ctx, groveContent(dir, i), 0))
			g.close(h)
			g.files[dir] = append(g.files[dir], f.Ino)
		}
	}
	return g
}

// read reports whether the file had been fetched ahead.
func (g grove) read(dir, i int) (foreseen bool) {
	g.set(func() { foreseen = slices.Contains(g.prefetched, chunk.Sum(groveContent(dir, i))) })
	h, err := g.Open(ctx, g.files[dir][i], Access{})
	g.w.check(err)
	_, err = h.ReadAt(ctx, make([]byte, 100), 0)
	g.w.check(err)
	g.close(h)
	synctest.Wait()
	return foreseen
}

func (g grove) wantFetched(least, most int) {
	g.w.t.Helper()
	var blobs int
	if g.set(func() { blobs = len(g.prefetched) }); blobs < least || blobs > most {
		g.w.t.Fatalf("%d files were fetched ahead, want %d to %d", blobs, least, most)
	}
}

func TestATourStartsWithAPatternAndStaysInItsDirectory(t *testing.T) {
	inWorld(t, func(w *world) {
		g := plant(w, 2, 20)
		for _, i := range []int{5, 5, 5, 9} {
			g.read(0, i)
		}
		g.wantFetched(0, 0)
		for i := range 20 {
			g.read(0, i)
		}
		g.wantFetched(20, 20)
	})
}

func TestATourIsFetchedForInProportion(t *testing.T) {
	inWorld(t, func(w *world) {
		g := plant(w, 1, 100)
		for i := range minTourTurns {
			g.read(0, i)
		}
		g.wantFetched(aheadPerVisit, minTourTurns*aheadPerVisit)
	})
}

func TestAWalkOfATreeIsForeseenInAnyOrder(t *testing.T) {
	inWorld(t, func(w *world) {
		const dirs, filesEach = 40, 5
		g, misses := plant(w, dirs, filesEach), 0
		for dir := range dirs {
			for i := range filesEach {
				if !g.read(dir*17%dirs, filesEach-1-i) {
					misses++
				}
			}
		}
		if misses > dirs/2 {
			t.Errorf("%d of %d files were not fetched ahead", misses, dirs*filesEach)
		}
	})
}
