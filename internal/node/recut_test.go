package node

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

// neededBytes adds up the blobs of all that the top container keeps.
func (c *computer) neededBytes() (bytes int64) {
	blobs, err := c.attachBlobs(ident.Top)
	c.w.must(err)
	state, release := c.forest.Find(ident.Top).Hold()
	defer release()
	seen := map[chunk.Hash]bool{}
	c.w.must(state.Contents(func(k meta.Content) error {
		return k.Recipe.Parts(c.w.t.Context(), blobs, k.Like, func(err error) error { return err }, func(e chunk.Extent) error {
			if !seen[e.Blob] {
				seen[e.Blob], bytes = true, bytes+e.BlobBytes()
			}
			return nil
		})
	}))
	return bytes
}

func TestARaggedFileIsCutAfresh(t *testing.T) {
	const page, pages = 4 << 10, 320
	for _, busy := range []bool{false, true} {
		simulate(t, func(w *world) {
			a, b, ctx := w.core("a"), w.core("b"), w.t.Context()
			random, want := rand.NewChaCha8([32]byte{}), make([]byte, pages*page)
			_, _ = random.Read(want)
			w.must(a.write("db", string(want)))
			h, _, err := a.openFile("db", volume.Access{Write: true})
			w.must(err)
			edit := func(i int) {
				part := want[i*page:][:page-100]
				_, _ = random.Read(part)
				w.must(h.WriteAt(ctx, part, int64(i*page)))
			}
			for i := range pages {
				edit(i)
			}
			w.must(h.Sync(ctx))
			before, err := a.lookup("db")
			reader, _, openErr := b.openFile("db", volume.Access{})
			_, readErr := reader.ReadAt(ctx, make([]byte, 1), 0)
			w.must(err, openErr, readErr)

			time.Sleep(5*time.Minute - 200*time.Millisecond)
			for i := 0; busy && i < 20; i++ {
				edit(i)
				w.must(h.Sync(ctx))
			}
			time.Sleep(time.Second)
			for range 2 { // the reader gives up the former recipe once it has been asked
				_, err = a.expire(ctx, ident.Top, new(time.Duration), true)
				w.must(err)
			}
			if needed := a.neededBytes(); needed > pages*page*11/10 {
				w.t.Errorf("busy %v: %d bytes are kept for %d", busy, needed, len(want))
			}
			if after, err := a.lookup("db"); err != nil || !busy && after.Inode != before.Inode {
				w.t.Errorf("the file was %+v, and is %+v (%v)", before.Inode, after.Inode, err)
			}
			got := make([]byte, len(want))
			if _, err := reader.ReadAt(ctx, got, 0); err != nil || !bytes.Equal(got, want) {
				w.t.Errorf("busy %v: the reader has other bytes (%v)", busy, err)
			}
			w.must(h.Release(ctx), reader.Release(ctx))
		})
	}
}
