package volume

import (
	"errors"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// pair runs a test on two nodes that share the file f, which holds "0123456789".
func pair(t *testing.T, test func(w *world, a, b *node)) {
	inWorld(t, func(w *world) {
		a, b := w.add(), w.add()
		a.create("f", "0123456789")
		test(w, a, b)
	})
}

func TestEditsAreLaidOverANewerVersion(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h := a.open("f", Access{Write: true})
		w.check(h.WriteAt(ctx, []byte("AA"), 1))
		w.check(h.Append(ctx, []byte("-a")))
		w.check(h.Allocate(ctx, 5, 1, Allocation{Zero: true}))
		b.append("f", "-b")
		a.close(h)
		b.want("f", "0AA34\x006789-b-a")
	})
}

func TestAWriteThatLosesTheRaceToTheLogIsTriedAgain(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h := a.open("f", Access{Write: true})
		w.check(h.Append(ctx, []byte("-a")))
		w.check(a.top.resign(ctx))
		a.set(func() { a.deaf = true })
		b.append("f", "-b")
		w.check(b.top.resign(ctx))
		time.AfterFunc(time.Second, func() { a.set(func() { a.deaf = false }) })
		a.close(h)
		b.want("f", "0123456789-b-a")
	})
}

func TestADraftDoesNotHideAnotherNodesClose(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h := a.open("f", Access{Write: true})
		w.check(h.Append(ctx, []byte("-a")))
		b.append("f", "-b")
		a.want("f", "0123456789-b-a")
		a.close(h)
	})
}

func TestARewriteReplacesAndWaitsForItsClose(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h := a.open("f", Access{Write: true, Truncate: true})
		w.check(h.WriteAt(ctx, []byte("new"), 0))
		a.want("f", "new") // a reader's close publishes nothing
		time.Sleep(3 * publishEvery)
		w.check(a.Sync(ctx))
		b.append("f", "-b")
		b.want("f", "0123456789-b")
		a.close(h)
		b.want("f", "new")
	})
}

func TestAnOpenLogIsPublishedNowAndThen(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h := a.open("f", Access{Write: true})
		w.check(h.Append(ctx, []byte("-a")))
		time.Sleep(publishEvery + 2*tendEvery)
		b.want("f", "0123456789-a")
		a.close(h)
	})
}

func TestAnEditAcrossATruncationForks(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h := a.open("f", Access{Write: true})
		w.check(h.WriteAt(ctx, []byte("AA"), 8))
		b.rewrite("f", "new")
		for _, err := range []error{h.Flush(ctx), h.Sync(ctx)} { // the close may be a child's
			if !errors.Is(err, ErrForked) {
				t.Errorf("got %v", err)
			}
		}
		a.close(h)
		a.want("f", "new")
		names := b.names()
		if len(names) != 2 || !strings.HasPrefix(names[1], "f.conflict-n1-") {
			t.Fatalf("names: %q", names)
		}
		b.want(names[1], "01234567AA")
	})
}

func TestAFileRemovedElsewhereStaysUsable(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h, buf := a.open("f", Access{Write: true}), make([]byte, 20)
		w.check(b.Remove(ctx, meta.Remove{Dir: meta.Root, Name: "f"}))
		w.check(b.Sync(ctx))
		seq := a.issued()
		w.check(h.Append(ctx, []byte("-a")))
		w.check(h.Sync(ctx))
		if n, err := h.ReadAt(ctx, buf, 0); err != nil || string(buf[:n]) != "0123456789-a" {
			t.Errorf("read %q, %v", buf[:n], err)
		}
		a.close(h)
		if a.issued() != seq || a.Backlog().Ops+a.Backlog().DirtyFiles > 0 || a.dirtyBytes.Load() != 0 {
			t.Errorf("it left %d ops and %+v", a.issued()-seq, a.Backlog())
		}
	})
}

func TestAFileIsPublishedBeforeItIsMovedIntoPlace(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h, _, err := a.CreateOpen(ctx, meta.Create{Dir: meta.Root, Name: "tmp"}, Access{Write: true, Truncate: true})
		w.check(err)
		w.check(h.WriteAt(ctx, []byte("new"), 0))
		w.check(a.Rename(ctx, meta.Rename{FromDir: meta.Root, FromName: "tmp", ToDir: meta.Root, ToName: "f"}))
		b.want("f", "new")
		a.close(h)
	})
}

func TestCachedPagesAreKeptUntilAnotherNodeWrites(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		wantValid := func(want bool, when string) *Handle {
			h := a.open("f", Access{})
			if h.CacheIsValid() != want {
				t.Errorf("%s: valid is %v", when, !want)
			}
			return h
		}
		a.append("f", "-a")
		a.close(wantValid(true, "after its own write"))
		b.append("f", "-b")
		first := wantValid(false, "after another node's")
		a.close(wantValid(false, "while the open that drops them may be under way"))
		a.close(wantValid(true, "once they were dropped"))

		b.rewrite("f", "new")
		w.check(b.Sync(ctx))
		synctest.Wait()
		if got := a.kernel.pages; len(got) != 1 || got[0] != a.stat("f").Ino {
			t.Errorf("pages were dropped of %v", got)
		}
		a.close(first)
	})
}

func TestOnlySequentialReadsAreFetchedAhead(t *testing.T) {
	inWorld(t, func(w *world) {
		data := make([]byte, 8<<20)
		_, _ = rand.NewChaCha8([32]byte{}).Read(data)
		n := w.add()
		n.create("f", string(data))
		h, buf := n.open("f", Access{}), make([]byte, 128<<10)
		fetchedAfter := func(offsets ...int64) (blobs int) {
			for _, at := range offsets {
				_, err := h.ReadAt(ctx, buf, at<<10)
				w.check(err)
			}
			synctest.Wait()
			n.set(func() { blobs = len(n.prefetched) })
			return blobs
		}
		if scattered, sequential := fetchedAfter(6000, 3000, 0), fetchedAfter(128, 256, 384); scattered > 0 || sequential < 3 {
			t.Errorf("fetched %d blobs ahead of scattered reads, %d of sequential ones", scattered, sequential)
		}
		n.close(h)
	})
}

func TestABystanderDoesNotPublishHalfARewrite(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h := a.open("f", Access{Write: true, Truncate: true})
		w.check(h.WriteAt(ctx, []byte("half"), 0))
		a.close(a.open("f", Access{Write: true})) // as touch does
		b.want("f", "0123456789")

		w.check(a.Stop(ctx))
		b.want("f", "0123456789")
		b.want(b.names()[1], "half")
	})
}

func TestARewriteIsPublishedBeforeItReplacesAnotherFile(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		a.create("tmp", "left over")
		h := a.open("tmp", Access{Write: true, Truncate: true})
		w.check(h.WriteAt(ctx, []byte("new"), 0))
		w.check(a.Rename(ctx, meta.Rename{FromDir: meta.Root, FromName: "tmp", ToDir: meta.Root, ToName: "f"}))
		b.want("f", "new")
		a.close(h)
	})
}

func TestACreatorsAppendKeepsWhatCameBetween(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h, _, err := a.CreateOpen(ctx, meta.Create{Dir: meta.Root, Name: "log"}, Access{Write: true, Truncate: true})
		w.check(err)
		b.append("log", "b")
		w.check(h.Append(ctx, []byte("a")))
		a.close(h)
		b.want("log", "ba")
	})
}

func TestSetIDBitsGoOnlyToContentThatWasSeen(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		for chmodder, want := range map[*node]uint32{a: 0o4755, b: 0o755} {
			_, err := a.SetAttr(ctx, meta.SetAttr{Ino: a.stat("f").Ino, Fields: meta.FieldMode, Mode: 0o644})
			h := a.open("f", Access{Write: true})
			w.check(errors.Join(err, h.Append(ctx, []byte("!"))))
			_, err = chmodder.SetAttr(ctx, meta.SetAttr{Ino: chmodder.stat("f").Ino, Fields: meta.FieldMode, Mode: 0o4755})
			w.check(err)
			if a.close(h); b.stat("f").Mode != meta.TypeRegular|want {
				t.Errorf("after a chmod on node %d the mode is %o", chmodder.id, b.stat("f").Mode)
			}
		}
	})
}

func TestManyDirtyFilesShareOneBudget(t *testing.T) {
	inWorld(t, func(w *world) {
		n, data := w.add(), make([]byte, 1<<20)
		for range 2 * maxDirtyBytes / len(data) {
			h, _, err := n.CreateOpen(ctx, meta.Create{Dir: meta.Root}, Access{Write: true})
			w.check(errors.Join(err, h.WriteAt(ctx, data, 0)))
		}
		if bytes := n.dirtyBytes.Load(); bytes > maxDirtyBytes {
			t.Errorf("%d bytes are in memory", bytes)
		}
	})
}
