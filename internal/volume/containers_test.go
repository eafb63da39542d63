package volume

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// charter adds a container to the epoch, to be grafted at a path.
func (n *node) charter(at string) meta.Charter {
	n.w.t.Helper()
	ch := meta.Charter{Mode: 0o755}
	ch.Dir, ch.Name = n.place(at)
	n.set(func() {
		ch.Container = ident.Container(len(n.w.logs) + len(n.w.removed) + 1)
		n.w.logs[ch.Container] = []entry{{command: ch.Genesis(time.Now())}}
		n.w.epoch++
	})
	return ch
}

func (n *node) found(at string) ident.Container {
	n.w.t.Helper()
	ch := n.charter(at)
	n.w.check(n.Graft(ctx, *ch.Graft()))
	return ch.Container
}

// dissolve removes a container that is grafted into the top one.
func (n *node) dissolve(id ident.Container) {
	n.w.t.Helper()
	n.w.check(n.Seal(ctx, id, nil))
	n.w.check(n.Prune(ctx, ident.Top, id))
	n.set(func() {
		delete(n.w.logs, id)
		n.w.removed[id] = true
	})
	synctest.Wait()
}

func (w *world) wantErr(got, want error) {
	w.t.Helper()
	if !errors.Is(got, want) {
		w.t.Errorf("got %v, want %v", got, want)
	}
}

func (n *node) wantIn(dir string, want ...string) {
	n.w.t.Helper()
	if got := n.namesIn(n.stat(dir).Ino); !slices.Equal(got, want) {
		n.w.t.Errorf("node %d lists %q in %s, want %q", n.id, got, dir, want)
	}
}

// The containers that inForest makes.
const x, y ident.Container = 2, 3

// inForest is pair with the containers /x and /y.
func inForest(t *testing.T, test func(w *world, a, b *node)) {
	pair(t, func(w *world, a, b *node) {
		a.found("x")
		a.found("y")
		test(w, a, b)
	})
}

func TestPathsCrossGrafts(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		d := a.mkdir(meta.TopOf(x), "d")
		inner := b.found("x/d/inner")
		a.create("x/d/inner/f", "deep")
		b.want("x/d/inner/f", "deep")
		if got := b.stat("x/d/inner/f").Ino.Container(); got != inner {
			t.Errorf("the file was numbered in container %d", got)
		}

		l := b.List(meta.TopOf(inner))
		defer l.Close()
		if page, err := l.After(ctx, 0, dotEntries, false); err != nil || page[1].Ino != d {
			t.Errorf("the dots are %+v, %v", page, err)
		}
		w.check(b.Refresh(ctx, "/x/d/inner/f"))
		if _, usage, err := b.Space(); err != nil || usage.Bytes != 14 {
			t.Errorf("usage %+v, %v", usage, err)
		}

		w.wantErr(a.Remove(ctx, meta.Remove{Dir: meta.Root, Name: "y", IsDir: true}), meta.ErrBusy)
		_, err := a.Link(ctx, meta.Link{Ino: a.stat("f").Ino, Dir: d, Name: "link"})
		w.wantErr(err, meta.ErrCrossContainer)
		w.check(a.rename("x", "z"))
		b.want("z/d/inner/f", "deep")
	})
}

func TestAGraftIsExpiredInTheKernelAndRefusedForGood(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.kernel.with(func() {
			if !slices.Contains(a.kernel.entries, "x") {
				t.Errorf("the kernel dropped only %q", a.kernel.entries)
			}
		})
		clash := a.charter("f").Graft()
		w.wantErr(a.Graft(ctx, *clash), meta.ErrExists)
		w.check(a.Remove(ctx, meta.Remove{Dir: meta.Root, Name: "f"}))
		w.wantErr(b.Graft(ctx, *clash), meta.ErrExists)
	})
}

func TestAContainerThatIsNotKnownYetIsWaitedFor(t *testing.T) {
	pair(t, func(_ *world, a, b *node) {
		b.set(func() { b.unaware = true })
		a.found("x")
		a.create("x/f", "new")
		time.AfterFunc(5*time.Second, func() { b.set(func() { b.unaware = false }) })
		b.want("x/f", "new")
	})
}

func TestAContainerWithoutAQuorumHoldsUpNoOther(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "1")
		w.check(a.Sync(ctx))
		a.set(func() { a.cutFrom[x] = true })
		a.create("x/stuck", "accepted")
		time.Sleep(2 * syncDelay)
		a.restart(a.disk)

		start := time.Now()
		a.create("y/f", "2")
		l := a.List(meta.Root)
		defer l.Close()
		_, err := l.After(ctx, 0, 100, true)
		w.check(errors.Join(err, a.SyncDir(ctx, meta.TopOf(y))))
		if b.want("y/f", "2"); time.Since(start) > repeatAfter {
			t.Errorf("the others took %v", time.Since(start))
		}
		w.wantErr(a.Sync(ctx), ErrTimeout)
		if got := a.Backlog(); got.Ops == 0 || !slices.Equal(got.Unreachable, []ident.Container{x}) {
			t.Errorf("backlog %+v", got)
		}
		a.want("y/f", "2")

		a.set(func() { a.cutFrom[x] = false })
		time.Sleep(term)
		b.want("x/stuck", "accepted")
	})
}

func TestAChildDoesWithoutItsParent(t *testing.T) {
	inForest(t, func(w *world, a, _ *node) {
		time.Sleep(idleAfter + 2*term)
		a.set(func() { a.cutFrom[ident.Top] = true })
		start := time.Now()
		a.mkdir(meta.TopOf(x), "d")
		w.check(a.SyncDir(ctx, meta.TopOf(x)))
		if got := a.namesIn(meta.TopOf(x)); len(got) != 1 || time.Since(start) > repeatAfter {
			t.Errorf("listed %q after %v", got, time.Since(start))
		}
	})
}

func TestALookupDoesNotWaitForTheChildsQuorum(t *testing.T) {
	inForest(t, func(_ *world, a, _ *node) {
		a.set(func() { a.cutFrom[x] = true })
		start := time.Now()
		if got, err := a.Lookup(ctx, meta.Root, "x"); err != nil || !got.IsDir() || got.AttrsFor != 0 || time.Since(start) > 0 {
			t.Errorf("got %+v, %v after %v", got, err, time.Since(start))
		}
	})
}

// goroutines counts with the world stopped. runtime.NumGoroutine takes dead ones for
// live while the collector frees their stacks.
func goroutines() int {
	synctest.Wait()
	stacks := make([]byte, 8<<20)
	return strings.Count(string(stacks[:runtime.Stack(stacks, true)]), "\ngoroutine ") + 1
}

func TestIdleContainersCostNextToNothing(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		const count = 30
		before := goroutines()
		for i := range count {
			a.found(fmt.Sprint(i))
			b.create(fmt.Sprint(i, "/f"), "1")
		}
		if got := b.Accesses(); len(got) != count+1 {
			t.Errorf("accesses %v", got)
		}
		time.Sleep(idleAfter + 3*term)
		const perContainer = 2 // its own, and its pool's
		if extra := goroutines() - before; extra > perContainer*count*len(w.nodes) || len(b.Accesses()) > 0 || b.promised.Load() > 0 {
			t.Errorf("%d more goroutines, %d promises, and the accesses %v", extra, b.promised.Load(), b.Accesses())
		}

		var heard []ident.Container
		a.set(func() {
			a.barriers, b.barriers = 0, 0
			w.onPropose = func(_ *node, in ident.Container, _ meta.Command) bool {
				heard = append(heard, in)
				return false
			}
		})
		b.restart(b.disk)
		time.Sleep(time.Hour)
		a.set(func() {
			if slices.Max(heard) != ident.Top || a.barriers+b.barriers > 1 {
				t.Errorf("a restart and an hour made %d barriers, and commands in %v", a.barriers+b.barriers, heard)
			}
		})
		a.want("7/f", "1")
		if got := slices.Sorted(maps.Keys(a.Accesses())); !slices.Equal(got, []ident.Container{ident.Top, 9}) {
			t.Errorf("accesses in %v", got)
		}
	})
}

func TestARemovedContainerLeavesNothingBehind(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		b.create("x/f", "1")
		h := b.open("x/f", Access{Write: true})
		w.wantErr(a.Seal(ctx, x, nil), meta.ErrNotEmpty)
		w.check(errors.Join(b.Remove(ctx, meta.Remove{Dir: meta.TopOf(x), Name: "f"}), h.Append(ctx, []byte("2"))))
		a.dissolve(x)

		for _, n := range w.nodes {
			n.wantNames("f", "y")
			if left, _ := outboxOf(n.disk, x).List("."); len(left) > 0 || n.cfg.Forest.Find(x) != nil || n.find(x) != nil {
				t.Errorf("node %d still has the container, or the files %q", n.id, left)
			}
			_, err := n.Create(ctx, meta.Create{Dir: meta.TopOf(x), Name: "d", Mode: meta.TypeDir})
			w.wantErr(err, meta.ErrNotFound)
		}
		w.check(errors.Join(h.Release(ctx), b.Sync(ctx)))
		if b.Backlog().DirtyFiles > 0 || b.dirtyBytes.Load() != 0 {
			t.Errorf("backlog %+v", b.Backlog())
		}
	})
}

func TestASealWaitsForANodeThatMayHaveOps(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		b.mkdir(meta.TopOf(x), "d")
		w.check(errors.Join(b.Remove(ctx, meta.Remove{Dir: meta.TopOf(x), Name: "d", IsDir: true}), b.Sync(ctx)))
		b.stop()
		if err := a.Seal(ctx, x, nil); !errors.Is(err, meta.ErrBusy) || !strings.Contains(err.Error(), "n2") {
			t.Errorf("got %v", err)
		}
		b.start() // and it says unasked that it has none
		w.check(a.Seal(ctx, x, nil))

		b.stop()
		a.dissolve(x)
		b.start()
		if left, _ := outboxOf(b.disk, x).List("."); len(left) > 0 {
			t.Errorf("the outbox still has %q", left)
		}
	})
}

func TestFinalizeMakesTheHistoryFinal(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/first", "1")
		b.want("x/first", "1")
		b.create("y/second", "")
		h, err := b.Finalize(ctx, meta.Stamp{Epoch: 9})
		w.check(err)
		actions, err := a.cfg.Forest.History(meta.Position{}, h.Final, 100)
		if err != nil || h.Final.Epoch != 9 || actions[len(actions)-1].At.Name != "second" {
			t.Errorf("up to %+v: %+v, %v", h, actions, err)
		}

		b.create("third", "")
		b.set(func() { b.cutFrom[x] = true })
		soon, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		if h, err := b.Finalize(soon, meta.Stamp{}); err == nil || !slices.Equal(h.Behind, []ident.Container{x}) {
			t.Errorf("got %+v, %v", h, err)
		}
	})
}

func TestALeavingNodeAnswersAfterTheCommitAndLetsItsLeasesGo(t *testing.T) {
	pair(t, func(_ *world, a, _ *node) {
		a.SetLeaving(true)
		if a.create("g", "1"); a.Backlog().Ops > 0 {
			t.Errorf("backlog %+v", a.Backlog())
		}
		for range 2 * term / time.Second {
			time.Sleep(time.Second)
			a.stat("g")
		}
		if held := a.top.session().Held(); len(held) > 0 {
			t.Errorf("it still holds %v", held)
		}
	})
}
