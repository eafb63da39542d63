package volume

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

func TestAnEventualMountStartsAndWorksOffline(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.create("plan", "base")
		edge.leave()
		edge.reboot(true)
		w.atOnce(func() {
			edge.append("plan", " edge")
			edge.makeDir("d")
			edge.create("d/new", "new")
			h := edge.locked("d/new")
			w.check(h.Sync(ctx))
			edge.close(h)
			w.check(edge.Refresh(ctx, "d/new"))
		})
		edge.losePower()
		w.atOnce(func() { edge.wantTree("d=/", "d/new=new", "plan=base edge") })
		if b := edge.Backlog(); b.Ops != 4 || b.Bytes != 8 || b.Unshared != 4 || b.UnsharedBytes != 8 {
			t.Errorf("the backlog is %+v", b)
		}
		w.wantErr(edge.Sync(ctx), ErrTimeout)
		w.atOnce(func() { edge.create("later", "1") })

		core.append("plan", " core")
		edge.comeHome()
		for _, n := range w.nodes {
			n.wantTree("d=/", "d/new=new", "later=1", "plan=base core", "plan.conflict-n2=base edge")
		}
		if edge.Backlog().Ops > 0 || edge.top.session().Live {
			t.Errorf("backlog %+v, session %+v", edge.Backlog(), edge.top.session())
		}
	})
}

func TestStopKeepsWhatCannotCommit(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.create("f", "whole")
		edge.leave()
		edge.create("g", "1")
		w.check(edge.open("f", Access{Truncate: true}).WriteAt(ctx, []byte("ha"), 0))
		began := time.Now()
		if w.check(edge.Stop(ctx)); time.Since(began) > stopPatience {
			t.Errorf("it took %v", time.Since(began))
		}
		edge.losePower()
		edge.comeHome()
		core.wantTree("f=whole", "f.conflict-n2=ha", "g=1")
	})
}

func TestAChangeOfModeLosesNothing(t *testing.T) {
	for _, heard := range []bool{false, true} {
		pair(t, func(w *world, a, b *node) {
			b.rewrite("f", "1")
			rest()
			b.set(func() { b.deaf, b.cut = heard, !heard }) // either way its outbox keeps the ops
			b.append("f", "2")
			b.create("g", "strong")
			rest()
			b.set(func() { b.deaf, b.cut = false, true })

			b.reboot(true)
			w.atOnce(func() {
				b.append("f", "3")
				b.create("h", "eventual")
				w.check(b.SyncDir(ctx, meta.Root))
			})
			b.losePower()
			b.wantTree("f=123", "g=strong", "h=eventual")

			b.reboot(false)
			b.reconnect()
			b.append("f", "4")
			b.create("i", "again")
			w.check(b.Sync(ctx))
			a.wantTree("f=1234", "g=strong", "h=eventual", "i=again")
		})
	}
}

func TestAnEventualNodeHoldsNoLease(t *testing.T) {
	inWorld(t, func(w *world) {
		founder := w.add(beEventual)
		founder.create("f", "1")
		other := w.add()
		rest()
		founder.leave()
		began := time.Now()
		other.append("f", "2")
		other.reboot(true) // with its lease
		rest()
		third := w.add()
		if third.append("f", "3"); time.Since(began) >= term {
			t.Errorf("a lease had to run out")
		}
		third.want("f", "123")
	})
}

func TestEventualOpsOutwaitADeadLeaseHolder(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.create("f", "1")
		core.leave()
		w.atOnce(func() { edge.append("f", "2") })
		w.check(edge.Sync(ctx))
		core.reconnect()
		core.want("f", "12")
	})
}

func TestLocksOfAnEventualMountAreLocal(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.create("f", "1")
		held := core.locked("f")
		rest()
		first, second := edge.locked("f"), edge.open("f", Access{Write: true})
		want := meta.Lock{Locker: meta.Locker{Owner: 99}, Right: meta.WriteRight, End: meta.LockEnd}
		w.wantErr(second.SetLock(ctx, want, nil), meta.ErrLocked)
		got := make(chan error)
		want.Waiting = true
		go func() { got <- second.SetLock(ctx, want, nil) }()
		rest()
		edge.close(first)
		w.check(<-got)
		edge.close(second)
		core.close(held)
		if b := edge.Backlog(); b.Ops > 0 || edge.files.find(core.stat("f").Ino) != nil {
			t.Errorf("the locks have left something behind: %+v", b)
		}
	})
}

func TestContainersFromAnEventualMount(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		id := edge.found("x")
		edge.create("f", "1")
		w.wantErr(edge.rename("f", "x/f"), meta.ErrCrossContainer)
		w.wantErr(edge.Graft(ctx, *edge.charter("f").Graft()), meta.ErrExists)
		edge.create("x/g", "2")
		w.wantErr(edge.Seal(ctx, id, nil), meta.ErrNotEmpty)
		core.wantTree("f=1", "x=/", "x/g=2")
		edge.unlink("x/g")
		edge.dissolve(id)
		core.wantTree("f=1")
	})
}

func TestAContainerThatIsNotHereHoldsNothingUp(t *testing.T) {
	for want, choose := range map[error]func(*node){
		ErrNotFollowed: func(n *node) { n.follows = func(id ident.Container) bool { return id != x } },
		ErrNotArrived:  func(n *node) { n.eventual, n.cutFrom[x] = true, true },
	} {
		inWorld(t, func(w *world) {
			core := w.add()
			core.found("x")
			core.create("x/f", "1")
			w.check(core.rename("x/f", "f"))
			edge := w.add(choose)
			rest()
			edge.stat("x")
			w.atOnce(func() {
				top := edge.stat("x")
				_, lookupErr := edge.Lookup(ctx, top.Ino, "f")
				_, listErr := edge.List(top.Ino).After(ctx, 0, 10, false)
				_, createErr := edge.Create(ctx, meta.Create{Dir: top.Ino, Name: "d", Mode: meta.TypeDir})
				for _, err := range []error{lookupErr, listErr, createErr} {
					w.wantErr(err, want)
				}
				if names, err := edge.XattrNames(ctx, top.Ino); !top.IsDir() || len(names) > 0 || err != nil {
					t.Errorf("it shows as %+v, with %q, %v", top, names, err)
				}
				edge.wantNames("x", "f")
				edge.want("f", "1")
			})
		})
	}
}

func TestNothingWaitsOnATransferInDoubt(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.found("x")
		core.create("x/f", "new")
		core.create("f", "old")
		w.check(core.Sync(ctx))
		core.set(func() {
			w.onPropose = func(_ *node, in ident.Container, _ meta.Command) bool { return in == x }
		})
		short, cancel := context.WithTimeout(ctx, time.Second/2)
		defer cancel()
		w.wantErr(core.Rename(short, meta.Rename{FromDir: meta.TopOf(x), FromName: "f", ToDir: meta.Root, ToName: "f"}), context.DeadlineExceeded)
		edge.set(func() { edge.cut = true })
		if open, err := committed(edge.top, meta.Tree.Transfers); len(open) != 1 {
			t.Fatal(open, err)
		}
		w.atOnce(func() {
			edge.append("f", "er")
			w.check(edge.rename("f", "g"))
			edge.wantTree("g=older", "x=/", "x/f=new")
		})
	})
}

func TestAWriteFailsAtOnceIfItNeedsWhatIsNotHere(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.create("f", "")
		h := core.open("f", Access{Write: true})
		for i := range 2000 { // enough extents for a tree
			w.check(h.WriteAt(ctx, fmt.Append(nil, i), int64(i)*100))
		}
		core.close(h)
		edge.leave()
		for blob := range w.blobs.Range {
			edge.lacks.Store(blob.(chunk.Hash), true)
		}
		w.atOnce(func() {
			h := edge.open("f", Access{Write: true})
			_, err := h.ReadAt(ctx, make([]byte, 1), 0)
			for _, err := range []error{err, h.Append(ctx, []byte("more")), h.WriteAt(ctx, []byte("x"), 500), h.Truncate(ctx, 500)} {
				w.wantErr(err, replication.ErrOffline)
			}
			edge.close(h)
			edge.rewrite("f", "anew")
			edge.want("f", "anew")
		})
	})
}

func TestEdgesAgreeAndResolveWithoutTheCore(t *testing.T) {
	withEdge(t, func(w *world, core, a *node) {
		b := w.add(beEventual)
		core.create("f", "base")
		leaveTogether(a, b)
		a.append("f", " a")
		b.append("f", " b")
		a.pass(b)
		b.pass(a)
		a.wantTree("f=base a", "f.conflict-n3=base b")
		b.wantTree("f=base a", "f.conflict-n3=base b")
		if backlog := b.Backlog(); backlog.Ops != 1 || backlog.Unshared != 0 || backlog.Carried != 1 {
			t.Errorf("the backlog is %+v", backlog)
		}
		w.check(b.KeepCopy(ctx, b.shownConflicts()[0]))
		b.comeHome() // with a's op
		if core.wantTree("f=base b"); len(core.shownConflicts()) > 0 {
			t.Error("the conflict is still open")
		}
		a.comeHome()
		a.wantTree("f=base b")
	})
}

func TestANodeThatWasAwayRevivesNothing(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.makeDir("d")
		core.create("d/f", "1")
		edge.leave()
		edge.want("d/f", "1")
		edge.makeDir("e")
		edge.create("e/f", "2")
		w.check(edge.rename("e", "renamed"))
		edge.unlink("renamed/f")
		edge.unlink("renamed")
		edge.create("kept", "3")
		core.unlink("d/f")
		core.unlink("d")
		rest()
		edge.set(func() { edge.followers[ident.Top].cutBack = true }) // the log has been compacted
		edge.comeHome()
		core.wantTree("kept=3")
		edge.wantTree("kept=3")
	})
}

func TestClocksDoNotDecideWhoWins(t *testing.T) {
	for _, skew := range []time.Duration{-720 * time.Hour, 720 * time.Hour} {
		withEdge(t, func(w *world, core, a *node) {
			b := w.add(beEventual, func(n *node) { n.skew = skew })
			core.create("f", "base")
			leaveTogether(a, b)
			a.rewrite("f", "a")
			b.rewrite("f", "b")
			a.pass(b)
			b.want("f", "a")
			a.comeHome()
			b.comeHome()
			if all := core.contents(); all["f"] != "a" || len(all) != 2 {
				t.Errorf("the tree is %q", all)
			}
		})
	}
}

func TestAListingSurvivesAChangeOfOffsets(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.create("old1", "")
		core.create("old2", "")
		edge.leave()
		want := []string{".", "..", "old1", "old2"}
		for i := range 6 {
			want = append(want, fmt.Sprint("own", i))
			edge.create(want[len(want)-1], "")
		}
		for i := range 3 {
			core.create(fmt.Sprint("foreign", i), "")
		}
		l := edge.List(meta.Root)
		defer l.Close()
		var got []string
		for offset := uint64(0); ; {
			page, err := l.After(ctx, offset, 2, false)
			if w.check(err); len(page) == 0 {
				break
			}
			if got, offset = append(got, page[0].Name), page[0].Offset; page[0].Name == "own1" {
				edge.comeHome()
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("listed %q", got)
		}
	})
}

func TestWorkGoesOnInADirectoryThatWasMerged(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		edge.leave()
		cwd := edge.makeDir("d")
		edge.create("d/own", "1")
		core.makeDir("d")
		core.create("d/other", "2")
		edge.comeHome()
		_, lookupErr := edge.Lookup(ctx, cwd, "own")
		_, err := edge.Create(ctx, meta.Create{Dir: cwd, Name: "sub", Mode: meta.TypeDir})
		w.check(lookupErr)
		if w.check(err); !slices.Equal(edge.namesIn(cwd), []string{"other", "own", "sub"}) {
			t.Errorf("it lists %q", edge.namesIn(cwd))
		}
		w.check(edge.Sync(ctx))
		core.wantTree("d=/", "d/other=2", "d/own=1", "d/sub=/")
	})
}

func TestAnEventualNodeThatIsLeavingWaitsForTheCommit(t *testing.T) {
	withEdge(t, func(w *world, _, edge *node) {
		edge.SetLeaving(true)
		edge.create("f", "1")
		if edge.Backlog().Ops > 0 {
			t.Error("it has answered for what it could take with it")
		}
		edge.leave()
		_, err := edge.Create(ctx, meta.Create{Dir: meta.Root, Name: "d", Mode: meta.TypeDir})
		w.wantErr(err, ErrTimeout)
	})
}

func TestAnEventualNodeGoesOnAfterAFailover(t *testing.T) {
	for _, keeps := range []bool{false, true} {
		withEdge(t, func(w *world, core, edge *node) {
			core.create("old", "0")
			base := w.base(ident.Top)
			edge.create("lost", "1")
			edge.comeHome()
			edge.leave()
			edge.create("waiting", "2")
			want := []string{"old=0", "waiting=2"}
			if keeps {
				w.cutBack(ident.Top, base, edge)
				want = slices.Insert(want, 0, "lost=1")
			} else {
				w.cutBack(ident.Top, base)
			}
			edge.comeHome()
			core.wantTree(want...)
			edge.wantTree(want...)
		})
	}
}
