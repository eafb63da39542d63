package volume

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

func TestAFileKeepsItsNumberBetweenContainers(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "moved")
		a.create("y/f", "replaced")
		ino, victim := a.stat("x/f").Ino, b.open("y/f", Access{})
		w.check(a.SetXattr(ctx, meta.SetXattr{Ino: ino, Name: "user.a", Value: "1"}))
		start := time.Now()
		if w.check(a.rename("x/f", "y/f")); time.Since(start) >= finishAfter {
			t.Errorf("it took %v", time.Since(start))
		}
		for _, n := range w.nodes {
			n.wantIn("x")
			n.want("y/f", "moved")
			if value, err := n.Xattr(ctx, ino, "user.a"); n.stat("y/f").Ino != ino || string(value) != "1" {
				t.Errorf("node %d finds %+v with %q, %v", n.id, n.stat("y/f"), value, err)
			}
		}
		b.wantRead(victim, "replaced")
		_, err := b.Link(ctx, meta.Link{Ino: ino, Dir: meta.TopOf(y), Name: "link"})
		w.check(err)
	})
}

func TestWhatCannotMoveIsRefused(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.mkdir(meta.TopOf(x), "d")
		for _, name := range []string{"x/linked", "x/locked", "x/plain"} {
			a.create(name, "1")
		}
		_, err := a.Link(ctx, meta.Link{Ino: a.stat("x/linked").Ino, Dir: meta.TopOf(x), Name: "twice"})
		w.check(err)
		b.locked("x/locked")
		for _, name := range []string{"x/d", "x/linked", "x/locked", "x"} {
			w.wantErr(a.rename(name, "y/new"), meta.ErrCrossContainer)
		}
		w.wantErr(a.rename("x/absent", "y/new"), meta.ErrNotFound)
		w.wantErr(a.rename("x/plain", "y"), meta.ErrBusy)
		op := meta.Rename{FromDir: meta.TopOf(x), FromName: "plain", ToDir: meta.Root, ToName: "f", Mode: meta.NoReplace}
		w.wantErr(a.Rename(ctx, op), meta.ErrExists)
		op.Mode = meta.Exchange
		w.wantErr(a.Rename(ctx, op), meta.ErrCrossContainer)
		b.wantIn("y")
		b.wantIn("x", "d", "linked", "locked", "plain", "twice")
	})
}

// A transfer has three commands. Its node loses each, or dies just after it.
func TestOthersResolveATransferThatItsNodeLeft(t *testing.T) {
	for step := range 3 {
		for _, fault := range []string{"cut before", "deaf after", "crash after"} {
			t.Run(fmt.Sprint(fault, " ", step), func(t *testing.T) {
				inForest(t, func(w *world, a, b *node) { leaveTransfer(w, a, b, step, fault) })
			})
		}
	}
}

func isTransferStep(cmd meta.Command) bool {
	return cmd.Notice != nil || slices.ContainsFunc(cmd.Ops, func(op meta.Op) bool {
		_, prepares := op.Change.(*meta.Prepare)
		_, departs := op.Change.(*meta.Depart)
		return prepares || departs
	})
}

func leaveTransfer(w *world, a, b *node, step int, fault string) {
	a.create("x/f", "moved")
	a.create("y/f", "old")
	w.check(a.Sync(ctx))
	ino, struck, committed := a.stat("x/f").Ino, make(chan struct{}), 0
	a.set(func() {
		w.onPropose = func(by *node, _ ident.Container, cmd meta.Command) (lost bool) {
			if by != a || !isTransferStep(cmd) || wait.Closed(struck) {
				return false
			}
			if committed == step {
				a.cut, lost = true, fault == "cut before"
				defer close(struck)
			}
			if !lost {
				committed++
			}
			return lost
		}
	})
	renamed, v := make(chan error), a.Volume
	go func() {
		renamed <- v.Rename(ctx, meta.Rename{FromDir: meta.TopOf(x), FromName: "f", ToDir: meta.TopOf(y), ToName: "f"})
	}()
	if <-struck; fault == "crash after" {
		synctest.Wait()
		a.stop()
	}
	check := func(n *node, moved bool) {
		if moved {
			n.want("y/f", "moved")
			n.wantIn("x")
		} else {
			n.want("y/f", "old")
			n.want("x/f", "moved")
		}
		if got, err := n.Stat(ctx, ino); err != nil || got.Links != 1 {
			w.t.Errorf("node %d finds %+v, %v", n.id, got, err)
		}
	}
	check(b, committed >= 2)
	if err := <-renamed; err == nil {
		w.t.Error("the rename returned with no way to know its outcome")
	}

	a.set(func() { a.cut = false })
	if fault == "crash after" {
		a.restart(a.disk.Crash(nil))
	}
	time.Sleep(2 * term) // a Prepare that is still in the outbox commits, and is aborted
	for _, n := range w.nodes {
		check(n, committed >= 2)
	}
}

func TestADoubtThatNeedsALostSourceBlocksOnlyItsName(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "1")
		w.check(a.Sync(ctx))
		a.set(func() {
			w.onPropose = func(_ *node, in ident.Container, cmd meta.Command) bool {
				if in == y && isTransferStep(cmd) {
					a.cutFrom[x], b.cutFrom[x], w.onPropose = true, true, nil
				}
				return false
			}
		})
		w.wantErr(a.rename("x/f", "y/f"), ErrTimeout)
		b.create("y/other", "2")
		w.check(b.rename("f", "y/third"))
		_, err := a.Lookup(ctx, meta.TopOf(y), "f")
		w.wantErr(err, ErrTimeout)

		a.set(func() { a.cutFrom[x], b.cutFrom[x] = false, false })
		time.Sleep(2 * term)
		if inX, inY := b.namesIn(meta.TopOf(x)), b.namesIn(meta.TopOf(y)); len(inX)+len(inY) != 3 {
			t.Errorf("the containers have %q and %q", inX, inY)
		}
	})
}

func TestHandlesAndDraftsFollowAFile(t *testing.T) {
	for _, mover := range []int{0, 1} {
		inForest(t, func(w *world, a, _ *node) {
			a.create("x/log", "1")
			writer, reader := a.open("x/log", Access{Write: true}), a.open("x/log", Access{})
			w.check(writer.Append(ctx, []byte("2")))
			w.check(w.nodes[mover].rename("x/log", "y/log"))
			w.check(writer.Append(ctx, []byte("3")))
			w.check(w.nodes[mover].rename("y/log", "log"))
			w.nodes[1].append("log", "b")
			w.check(errors.Join(writer.SetLock(ctx, exclusive, nil), writer.Append(ctx, []byte("4")), writer.Sync(ctx)))
			want := []string{"123b4", "1b234"}[mover] // a rename publishes its own node's draft
			a.wantRead(reader, want)
			a.close(writer)
			w.nodes[1].want("log", want)
			a.wantNames("f", "x", "y", "log")
		})
	}
}

func TestADraftWhoseBaseDidNotTravelForks(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "0123")
		edit := a.open("x/f", Access{Write: true})
		w.check(edit.WriteAt(ctx, []byte("A"), 0))
		b.rewrite("x/f", "new")
		w.check(b.rename("x/f", "y/f"))
		w.wantErr(edit.Flush(ctx), ErrForked)
		b.want("y/f", "new")
		b.want("y/"+b.namesIn(meta.TopOf(y))[1], "A123")
	})
}

func TestAHalfDoneRewriteFollowsItsFile(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "old")
		h := a.open("x/f", Access{Write: true, Truncate: true})
		w.check(errors.Join(h.WriteAt(ctx, []byte("ne"), 0), a.rename("x/f", "y/f")))
		b.want("y/f", "old")
		w.check(h.WriteAt(ctx, []byte("w"), 2))
		a.close(h)
		b.want("y/f", "new")
	})
}

func TestPagesOfAMovedFileAreNotMistaken(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "one")
		h := b.open("x/f", Access{})
		b.wantRead(h, "one")
		w.check(a.rename("x/f", "y/f"))
		synctest.Wait()
		b.kernel.with(func() { b.kernel.pages = nil })
		a.rewrite("y/f", "two")
		w.check(a.Sync(ctx))
		synctest.Wait()
		b.kernel.with(func() {
			if !slices.Contains(b.kernel.pages, h.f.ino) {
				t.Error("the kernel still has the old pages")
			}
		})
		b.wantRead(h, "two")
	})
}

func TestANumberIsFoundWhereverItsFileHasGone(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "1")
		ino := a.stat("x/f").Ino
		wantAt := func(dir meta.Ino) {
			t.Helper()
			if got, err := b.Stat(ctx, ino); err != nil || got.Parent != dir {
				t.Errorf("got %+v, %v; want it in %d", got, err, dir)
			}
		}
		w.check(errors.Join(a.rename("x/f", "y/f"), a.rename("y/f", "x/f")))
		wantAt(meta.TopOf(x))

		// Its replica of the destination is behind.
		b.set(func() { b.cutFrom[y] = true })
		w.check(a.rename("x/f", "y/f"))
		time.AfterFunc(time.Second, func() { b.set(func() { b.cutFrom[y] = false }) })
		wantAt(meta.TopOf(y))

		// Its first container, and one that it passed through, are gone.
		w.check(a.rename("y/f", "g"))
		a.dissolve(x)
		a.dissolve(y)
		wantAt(meta.Root)
		b.restart(b.disk)
		wantAt(meta.Root)
		_, err := b.Stat(ctx, ino+1)
		w.wantErr(err, meta.ErrNotFound)
	})
}

func TestACachedNameStaysUnderALeaseInItsNewContainer(t *testing.T) {
	for _, stuck := range []bool{false, true} {
		inForest(t, func(w *world, a, b *node) {
			a.create("x/f", "1")
			synctest.Wait()
			moved, err := a.Lookup(ctx, meta.TopOf(x), "f")
			start := time.Now()
			a.kernel.with(func() { a.kernel.stuck = stuck })
			w.check(errors.Join(err, a.rename("x/f", "y/g")))
			w.check(b.Remove(ctx, meta.Remove{Dir: meta.TopOf(y), Name: "g"}))
			a.kernel.with(func() {
				if waited := time.Since(start); moved.EntryFor == 0 || !slices.Contains(a.kernel.entries, "g") || stuck != (waited > moved.EntryFor) {
					t.Errorf("cached for %v; dropped %q; the remover waited %v", moved.EntryFor, a.kernel.entries, waited)
				}
			})
		})
	}
}

func TestContentIsCopiedBetweenContainers(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		b.create("y/copy", "")
		to := b.open("y/copy", Access{Write: true})
		_, err := to.CopyFrom(ctx, b.open("f", Access{}), 2, 0, 5)
		w.check(err)
		b.close(to)
		a.want("y/copy", "23456")
	})
}

// Nodes move files at random, into each other's way, and change them meanwhile.
func TestRacingTransfersLoseNothing(t *testing.T) {
	tops, names := []meta.Ino{meta.Root, meta.TopOf(x), meta.TopOf(y)}, []string{"p", "q"}
	for seed := range uint64(8) {
		inForest(t, func(w *world, a, b *node) {
			const rounds = 12
			a.create("x/p", "")
			a.create("y/q", "")
			inos := []meta.Ino{a.stat("x/p").Ino, a.stat("y/q").Ino}
			var movers sync.WaitGroup
			for _, n := range []*node{a, b, w.add()} {
				rng := rand.New(rand.NewPCG(seed, uint64(n.id)))
				movers.Go(func() {
					for range rounds {
						now, err := n.Stat(ctx, inos[rng.IntN(2)])
						if err == nil {
							_, err = n.SetAttr(ctx, meta.SetAttr{Ino: now.Ino, Fields: meta.FieldUID, UID: rng.Uint32()})
						}
						if err != nil {
							t.Errorf("seed %d: %v", seed, err)
						}
						err = n.Rename(ctx, meta.Rename{
							FromDir: now.Parent, FromName: names[rng.IntN(2)], ToDir: tops[rng.IntN(3)], ToName: names[rng.IntN(2)], Mode: meta.NoReplace,
						})
						if err != nil && !errors.Is(err, meta.ErrNotFound) && !errors.Is(err, meta.ErrExists) {
							t.Errorf("seed %d: %v", seed, err)
						}
					}
				})
			}
			movers.Wait()
			var found []meta.Ino
			for _, top := range tops {
				for _, name := range names {
					if got, err := b.Lookup(ctx, top, name); err == nil {
						found = append(found, got.Ino)
					}
				}
			}
			if slices.Sort(found); !slices.Equal(found, inos) {
				t.Errorf("seed %d: found %v, want %v", seed, found, inos)
			}
		})
	}
}

func TestTwoRenamesOverEachOtherBothEnd(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "x")
		b.create("y/f", "y")
		var both sync.WaitGroup
		for n, tops := range map[*node][2]meta.Ino{a: {meta.TopOf(x), meta.TopOf(y)}, b: {meta.TopOf(y), meta.TopOf(x)}} {
			both.Go(func() {
				if err := n.Rename(ctx, meta.Rename{FromDir: tops[0], FromName: "f", ToDir: tops[1], ToName: "f"}); err != nil {
					t.Error(err)
				}
			})
		}
		both.Wait()
		if left := slices.Concat(a.namesIn(meta.TopOf(x)), a.namesIn(meta.TopOf(y))); len(left) != 1 {
			w.t.Errorf("left %q", left)
		}
	})
}

func TestAContainerThatStartsKeepsTheBlobsOfDraftsThatCameFirst(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		b.set(func() { b.unanswered = ident.Container(len(w.logs) + 1) })
		a.found("z")
		b.create("x/f", "1")
		h := b.open("x/f", Access{Write: true})
		w.check(a.rename("x/f", "z/f"))
		synctest.Wait() // until b has seen it arrive, b would need the barrier that it cannot get
		w.check(h.Append(ctx, []byte("2")))
		before := b.releasedAll.Load()
		b.set(func() { b.unanswered = 0 })
		if b.close(h); b.releasedAll.Load() != before {
			t.Error("the draft's blobs may have been evicted")
		}
		a.want("z/f", "12")
	})
}

func TestRenamesThatCrossBothFinish(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "1")
		b.create("y/f", "2")
		time.Sleep(idleAfter + 2*term)
		done := make(chan error)
		for n, paths := range map[*node][2]string{a: {"x/f", "y/f"}, b: {"y/f", "x/f"}} {
			n.SetLeaving(true) // with no leases, nothing puts them out of step
			n.latency.Store(int64(40 * time.Millisecond))
			go func() { done <- n.rename(paths[0], paths[1]) }()
		}
		w.check(errors.Join(<-done, <-done))
		if names := append(a.namesIn(meta.TopOf(x)), a.namesIn(meta.TopOf(y))...); len(names) != 1 {
			t.Errorf("there are %q", names)
		}
	})
}
