package volume

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

func (n *node) mkdir(dir meta.Ino, name string) meta.Ino {
	n.w.t.Helper()
	a, err := n.Create(ctx, meta.Create{Dir: dir, Name: name, Mode: meta.TypeDir})
	n.w.check(err)
	return a.Ino
}

// unaided checks that some work needs nobody else.
func (n *node) unaided(what string, work func()) {
	n.w.t.Helper()
	synctest.Wait()
	n.set(func() { n.cut = true })
	start := time.Now()
	if work(); time.Since(start) > 0 {
		n.w.t.Errorf("%s waited for %v", what, time.Since(start))
	}
	n.set(func() { n.cut = false })
}

func TestLeasesMakeCallsLocal(t *testing.T) {
	pair(t, func(_ *world, a, b *node) {
		b.want("f", "0123456789")
		for _, n := range []*node{a, b} {
			n.unaided("reading", func() { n.want("f", "0123456789") })
		}
		b.create("g", "first")
		b.unaided("writing", func() { b.create("h", "second") })
		a.want("h", "second")
	})
}

func TestNodesWorkSideBySide(t *testing.T) {
	pair(t, func(_ *world, a, b *node) {
		dirs := map[*node]meta.Ino{a: a.mkdir(meta.Root, "a"), b: a.mkdir(meta.Root, "b")}
		names := map[*node]string{a: "a", b: "b"}
		for round := range 2 {
			for _, n := range []*node{a, b} {
				n.mkdir(n.stat(names[n]).Ino, fmt.Sprint(round))
			}
		}
		for n, dir := range dirs {
			n.unaided("building a tree", func() { n.mkdir(n.mkdir(dir, "x"), "y") })
		}
	})
}

func TestLeasesAreRenewedInUseAndLetGoWhenIdle(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		for range 30 {
			time.Sleep(term / 2)
			a.unaided("reading", func() { a.stat("f") })
		}
		time.Sleep(idleAfter + 2*term)
		synctest.Wait()
		commands := w.commands()
		if time.Sleep(time.Hour); w.commands() != commands {
			t.Errorf("an idle hour logged %d commands", w.commands()-commands)
		}
		a.append("f", "!")
		b.want("f", "0123456789!")
	})
}

func TestARecallEmptiesTheKernelsCacheFirst(t *testing.T) {
	for _, stuck := range []bool{false, true} {
		pair(t, func(_ *world, a, b *node) {
			b.wantNames("f")
			synctest.Wait()
			b.kernel.with(func() { b.kernel.stuck = stuck })
			absent, _ := b.Lookup(ctx, meta.Root, "g")
			start := time.Now()
			a.create("g", "")
			b.kernel.with(func() {
				if waited := time.Since(start); absent.EntryFor == 0 || !slices.Contains(b.kernel.entries, "g") || stuck != (waited > absent.EntryFor) {
					t.Errorf("cached for %v; dropped %q; the writer waited %v", absent.EntryFor, b.kernel.entries, waited)
				}
			})
		})
	}
}

func TestNothingIsCachedPastTheLease(t *testing.T) {
	pair(t, func(_ *world, a, b *node) {
		b.wantNames("f")
		synctest.Wait()
		b.set(func() { b.cut = true })
		var cachedUntil time.Time
		var reader sync.WaitGroup
		reader.Go(func() {
			for ; ; time.Sleep(10 * time.Millisecond) {
				answer, err := b.Lookup(ctx, meta.Root, "f")
				if err != nil {
					return
				}
				cachedUntil = later(cachedUntil, time.Now().Add(answer.AttrsFor))
			}
		})
		start := time.Now()
		a.append("f", "!")
		written := time.Now()
		if reader.Wait(); !cachedUntil.Before(written) || written.Sub(start) > term {
			t.Errorf("the reader had the old file for %v, and the writer waited %v", cachedUntil.Sub(start), written.Sub(start))
		}
	})
}

func TestAContendedDirectoryIsLeftUnleased(t *testing.T) {
	pair(t, func(_ *world, a, b *node) {
		alternate := func() {
			for range 10 {
				a.append("f", "a")
				b.append("f", "b")
			}
		}
		alternate()
		recalls := func() uint64 { return a.issued() + b.issued() - 20 }
		before := recalls() + 20
		alternate()
		if answer, _ := a.Stat(ctx, meta.Root); recalls() != before || answer.AttrsFor != 0 {
			t.Errorf("%d more recalls; cached for %v", recalls()-before, answer.AttrsFor)
		}
		time.Sleep(calmAfter)
		a.append("f", "a")
		a.unaided("writing after the calm", func() { a.append("f", "a") })
	})
}

func TestTwoNodesRecallFromEachOther(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		x, y := a.mkdir(meta.Root, "x"), a.mkdir(meta.Root, "y")
		b.wantNames("f", "x", "y")
		b.mkdir(y, "of b")
		a.mkdir(x, "of a")
		var both sync.WaitGroup
		start := time.Now()
		both.Go(func() { w.check(a.Rename(ctx, meta.Rename{FromDir: x, FromName: "of a", ToDir: y, ToName: "of a"})) })
		both.Go(func() { w.check(b.Rename(ctx, meta.Rename{FromDir: y, FromName: "of b", ToDir: x, ToName: "of b"})) })
		if both.Wait(); time.Since(start) > cacheTerm+repeatAfter {
			t.Errorf("they took %v", time.Since(start))
		}
	})
}

func TestLateOpsCommitAfterTheirLease(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		w.check(a.Sync(ctx))
		a.set(func() { a.cut = true })
		a.create("late", "accepted")
		b.create("meanwhile", "")
		b.create("leased", "")
		a.set(func() { a.cut = false })
		w.check(a.Sync(ctx))
		b.want("late", "accepted")
		a.wantNames("f", "meanwhile", "leased", "late")
	})
}

func TestWritesSlowDownToTheLog(t *testing.T) {
	pair(t, func(_ *world, a, _ *node) {
		a.set(func() { a.deaf = true })
		time.Sleep(maxOutboxAge)
		time.AfterFunc(time.Second, func() { a.set(func() { a.deaf = false }) })
		start := time.Now()
		if a.mkdir(meta.Root, "d"); time.Since(start) != time.Second {
			t.Errorf("it waited %v", time.Since(start))
		}
	})
}

func TestAHolderThatCannotYieldLetsItsTermRunOut(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		w.check(a.Sync(ctx))
		release := a.holdUploads()
		a.create("stuck", "accepted")
		b.want("f", "0123456789")
		release()
		w.check(a.Sync(ctx))
		b.want("stuck", "accepted")
	})
}

func TestAResignationFromBeforeARestartLeavesNoLease(t *testing.T) {
	pair(t, func(w *world, a, _ *node) {
		w.check(a.Sync(ctx))
		release := a.holdUploads()
		a.create("stuck", "accepted")
		_, err := a.top.enqueue(&meta.Resign{})
		w.check(err)
		a.restart(a.disk)
		if answer, err := a.Stat(ctx, meta.Root); err != nil || answer.AttrsFor > 0 {
			t.Errorf("cached for %v, %v", answer.AttrsFor, err)
		}
		release()
	})
}

// The kernel keeps a renamed entry for the time that it had left under its old name.
func TestACachedNameThatMovesStaysUnderALease(t *testing.T) {
	for _, stuck := range []bool{false, true} {
		pair(t, func(w *world, a, b *node) {
			own := a.mkdir(meta.Root, "own")
			for range contendedRecalls {
				a.append("f", "a")
				b.append("f", "b")
			}
			a.mkdir(own, "first")
			synctest.Wait()
			moved, err := a.Create(ctx, meta.Create{Dir: own, Name: "new", Mode: meta.TypeFIFO})
			w.check(err)
			start := time.Now()
			a.kernel.with(func() { a.kernel.stuck = stuck })
			w.check(a.Rename(ctx, meta.Rename{FromDir: own, FromName: "new", ToDir: meta.Root, ToName: "g"}))
			if moved.EntryFor == 0 || time.Since(start) >= moved.EntryFor {
				t.Errorf("cached for %v, and moved in %v", moved.EntryFor, time.Since(start))
			}
			w.check(b.Remove(ctx, meta.Remove{Dir: meta.Root, Name: "g"}))
			a.kernel.with(func() {
				if waited := time.Since(start); !slices.Contains(a.kernel.entries, "g") || stuck != (waited > moved.EntryFor) {
					t.Errorf("dropped %q; the remover waited %v", a.kernel.entries, waited)
				}
			})
		})
	}
}

func TestAnUncachedNameMovesWithoutALease(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		for start := time.Now(); time.Since(start) < 2*cacheTerm; time.Sleep(cacheMargin) {
			a.append("f", "a")
			b.append("f", "b")
		}
		w.check(a.Rename(ctx, meta.Rename{FromDir: meta.Root, FromName: "f", ToDir: meta.Root, ToName: "g"}))
		if answer, _ := a.Lookup(ctx, meta.Root, "g"); answer.EntryFor != 0 {
			t.Errorf("cached for %v", answer.EntryFor)
		}
	})
}

func TestAnOpenListingIsDroppedBeforeItsLeaseEnds(t *testing.T) {
	for _, cut := range []bool{false, true} {
		pair(t, func(_ *world, a, b *node) {
			for range 2 {
				b.wantNames("f")
				synctest.Wait()
			}
			l := b.List(meta.Root)
			defer l.Close()
			if !l.MayCache() || !l.CacheIsValid() {
				t.Errorf("under a lease: may cache %v, valid %v", l.MayCache(), l.CacheIsValid())
			}
			b.set(func() { b.cut = cut })
			a.create("g", "")
			b.kernel.with(func() {
				if !slices.Contains(b.kernel.pages, meta.Root) {
					t.Errorf("cut off: %v: the listing outlived the lease", cut)
				}
			})
		})
	}
}
