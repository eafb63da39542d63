package volume

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// These tests fail a container over while calls and ops are under way.

// wantCopyIn checks that some conflict copy in a directory has a content.
func (n *node) wantCopyIn(dir, content string) {
	n.w.t.Helper()
	for _, name := range n.namesIn(n.stat(dir).Ino) {
		if strings.Contains(name, ".conflict-") && n.stat(dir+"/"+name).Size == int64(len(content)) {
			n.want(dir+"/"+name, content)
			return
		}
	}
	n.w.t.Errorf("no copy has %q among %q", content, n.namesIn(n.stat(dir).Ino))
}

func TestAnAcknowledgedEditOutlivesItsLostBase(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "1")
		base := w.base(x)
		a.append("x/f", "2")
		w.base(x)
		a.set(func() { a.cutFrom[x] = true })
		a.append("x/f", "3")
		w.cutBack(x, base)
		w.wantErr(a.Sync(ctx), ErrForked)
		b.want("x/f", "1")
		b.wantCopyIn("x", "123")
	})
}

func TestAnAwaitedWriteToALostFileIsKept(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		base := w.base(x)
		a.SetLeaving(true) // so that the log is asked
		a.create("x/f", "")
		h := a.open("x/f", Access{Write: true})
		w.check(h.Append(ctx, []byte("precious")))
		a.set(func() { a.cutFrom[x] = true })
		synced := make(chan error, 1)
		go func() { synced <- h.Sync(ctx) }()
		w.cutBack(x, base)
		w.wantErr(<-synced, ErrForked)
		w.check(a.Drain(ctx))
		b.wantCopyIn("x", "precious")
	})
}

func TestASealThatComesBackAsAnOrphanHasSealedNothing(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "1")
		base := w.base(x)
		a.set(func() { a.deaf = true })
		sealed := make(chan error, 1)
		go func() { sealed <- a.Seal(ctx, x, nil) }()
		time.Sleep(time.Second)
		w.cutBack(x, base, b)
		a.set(func() { a.deaf = false })
		w.wantErr(<-sealed, meta.ErrNotEmpty)
	})
}

func TestOrphansOfADeadNodeReturnWithoutThoseBeforeThem(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		base := w.base(x)
		a.create("x/first", "1")
		compacted := w.base(x) - base
		a.create("x/second", "2")
		w.base(x)
		a.create("x/third", "3")
		w.base(x)
		a.stop()
		b.returnWith(x, w.cutBack(x, base)[compacted:])
		b.wantIn("x", "second", "third")
		b.want("x/second", "2")
	})
}

func TestOrphansDoNotOvertakeWhatTheirOriginStillHas(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "1")
		base := w.base(x)
		a.set(func() { a.deaf, a.drop = true, 1 })
		a.append("x/f", "2")
		time.Sleep(2 * syncDelay)
		a.append("x/f", "3")
		time.Sleep(2 * syncDelay)
		a.set(func() { a.cut, a.deaf = true, false })
		w.cutBack(x, base, b)
		a.set(func() { a.cut = false })
		time.Sleep(term)
		w.check(a.Sync(ctx))
		b.wantIn("x", "f")
		b.want("x/f", "123")
	})
}

func TestAStaleCopyThatMovesOnGetsANumberOfItsOwn(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "1")
		base := w.base(x)
		a.set(func() { a.cutFrom[y] = true })
		w.check(b.rename("x/f", "y/f"))
		b.append("y/f", "y")
		w.base(y)
		b.stop()
		w.cutBack(x, base)
		w.check(a.rename("x/f", "moved"))
		a.set(func() { a.cutFrom[y] = false })
		b.start()
		w.check(b.CatchUp(ctx, x))
		time.Sleep(2 * term)
		synctest.Wait()
		if a.stat("moved").Ino == a.stat("y/f").Ino {
			t.Error("two files have one number")
		}
		a.want("moved", "1")
		a.want("y/f", "1y")
	})
}

func TestEditsAreNotLaidOverAVersionOlderThanTheirBase(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "1")
		base := w.base(x)
		a.append("x/f", "2345")
		w.base(x)
		h := a.open("x/f", Access{Write: true})
		w.check(h.WriteAt(ctx, []byte("x"), 4))
		w.cutBack(x, base)
		w.wantErr(h.Sync(ctx), ErrForked)
		b.want("x/f", "1")
		b.wantCopyIn("x", "1234x")
	})
}
