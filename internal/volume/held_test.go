package volume

import (
	"slices"
	"testing"
	"testing/synctest"

	"github.com/fluidfs/fluidfs/meta"
)

func TestAWriterGoesOnWithItsOwnLine(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.create("f", "0000")
		edge.leave()
		h := edge.open("f", Access{Write: true})
		edit := func(at int64) {
			w.check(h.WriteAt(ctx, []byte("e"), at))
			w.check(h.Sync(ctx))
		}
		edit(0)
		edit(1)
		core.rewrite("f", "core's own")
		edge.comeHome()
		edge.wantRead(h, "ee00")
		if size := edge.stat("f").Size; size != 4 {
			t.Errorf("the kernel has pages of 4 bytes, and a size of %d", size)
		}
		edit(2)
		edge.comeHome()
		edit(3)
		edge.close(h)
		edge.comeHome()
		for _, n := range w.nodes {
			n.wantTree("f=core's own", "f.conflict-n2=eeee")
		}
	})
}

func TestADraftIsNeverLaidOverAnotherVersion(t *testing.T) {
	for _, access := range []Access{{Write: true}, {Truncate: true}} {
		withEdge(t, func(w *world, core, edge *node) {
			core.create("f", "0")
			rest()
			h := edge.open("f", access)
			core.append("f", "core")
			rest()
			w.check(h.WriteAt(ctx, []byte("ed"), 0))
			edge.close(h)
			edge.comeHome()
			core.wantTree("f=0core", "f.conflict-n2=ed")
		})
	}
}

func TestAnEditBeatsOnlyAnotherNodesRemoval(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		var handles []*Handle
		for _, name := range []string{"theirs", "own", "stale"} {
			core.create(name, "1")
		}
		rest()
		for _, name := range []string{"theirs", "own"} {
			handles = append(handles, edge.open(name, Access{Write: true}))
		}
		stale := edge.stat("stale").Ino
		core.unlink("theirs")
		core.unlink("stale")
		edge.unlink("own")
		rest()
		for _, h := range handles {
			w.check(h.Append(ctx, []byte("2")))
			edge.close(h)
		}
		_, err := edge.Open(ctx, stale, Access{Write: true})
		w.wantErr(err, ErrStale)
		edge.comeHome()
		core.wantTree("theirs=12")
	})
}

func TestTheKernelDropsALosingVersionOfTheSameSize(t *testing.T) {
	withEdge(t, func(_ *world, core, edge *node) {
		core.create("f", "base")
		edge.leave()
		edge.append("f", " edge")
		reader, ino := edge.open("f", Access{}), edge.stat("f").Ino
		edge.wantRead(reader, "base edge")
		if again := edge.open("f", Access{}); !again.CacheIsValid() {
			t.Error("the pages of an unchanged file are dropped")
		}
		core.append("f", " core")
		edge.kernel.with(func() { edge.kernel.pages = nil })
		edge.comeHome()
		edge.kernel.with(func() {
			if !slices.Contains(edge.kernel.pages, ino) {
				t.Error("the kernel keeps the loser's pages")
			}
		})
		edge.wantRead(reader, "base core")
	})
}

func TestAnOpenDropsTheSizeOfAnotherVersion(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.create("f", "short")
		rest()
		edge.want("f", "short")
		a, err := edge.Lookup(ctx, meta.Root, "f")
		if w.check(err); a.AttrsFor != tentativeTerm || a.EntryFor != tentativeTerm {
			t.Errorf("the kernel may keep it for %v and %v", a.EntryFor, a.AttrsFor)
		}
		edge.kernel.with(func() { edge.kernel.attrs = nil })
		core.rewrite("f", "much longer")
		w.check(core.Sync(ctx))
		synctest.Wait() // until the edge has applied it too
		h := edge.open("f", Access{})
		edge.kernel.with(func() {
			if h.CacheIsValid() || !slices.Contains(edge.kernel.attrs, a.Ino) {
				t.Error("the kernel keeps something of the old version")
			}
		})
	})
}

func TestOnlyAFirstLockRefreshesAHeldFile(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.create("f", "1")
		rest()
		h := edge.open("f", Access{Write: true})
		want := meta.Lock{Right: meta.ReadRight, End: meta.LockEnd}
		for _, next := range []string{"2", "3"} {
			core.rewrite("f", next)
			rest()
			w.check(h.SetLock(ctx, want, nil))
			edge.wantRead(h, "2")
			want.Right = meta.WriteRight
		}
	})
}

func TestAHeldFileIsFollowedIntoAnotherContainer(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.found("x")
		core.create("f", "1")
		rest()
		h := edge.open("f", Access{Write: true})
		w.check(h.Append(ctx, []byte("2")))
		w.check(core.rename("f", "x/f"))
		rest()
		w.check(h.Sync(ctx))
		w.check(h.Append(ctx, []byte("3")))
		edge.close(h)
		edge.comeHome()
		core.wantTree("x=/", "x/f=123")
	})
}

func TestAPublicationUnderWayDoesNotUndoARemoval(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		edge.create("f", "1")
		edge.comeHome()
		h := edge.open("f", Access{Write: true})
		_, err := h.CopyFrom(ctx, h, 0, 1, 1) // which makes the close sync blobs first
		w.check(err)
		edge.duringSync.Store(new(func() { edge.unlink("f") }))
		w.check(h.Flush(ctx))
		w.check(h.Append(ctx, []byte("2")))
		edge.close(h)
		edge.comeHome()
		core.wantTree()
	})
}

func TestAnOpenFileOutlivesAConflictCopyThatNeverCommits(t *testing.T) {
	withEdge(t, func(w *world, core, a *node) {
		b := w.add(beEventual)
		core.create("f", "base")
		leaveTogether(a, b)
		a.append("f", " a")
		b.append("f", " b")
		b.pass(a)
		name := a.shownConflicts()[0].At.Name
		reader, writer := a.open(name, Access{}), a.open(name, Access{Write: true})
		a.wantRead(reader, "base b")
		b.comeHome() // so its version keeps the name after all
		a.comeHome()
		a.wantRead(reader, "base b")
		if n, err := a.Stat(ctx, reader.f.ino); err != nil || n.Size != 6 {
			t.Errorf("a size of %d, %v", n.Size, err)
		}
		w.check(writer.Append(ctx, []byte("2")))
		a.close(writer)
		a.comeHome()
		core.wantTree("f=base b2", "f.conflict-n2=base a")
	})
}

func TestAnOpenUnderWayDoesNotUndoARemoval(t *testing.T) {
	withEdge(t, func(w *world, _, edge *node) {
		edge.create("f", "1")
		looked := edge.stat("f")
		edge.unlink("f")
		_, err := edge.newHandle(edge.top, looked, Access{Write: true}, false)
		w.wantErr(err, ErrStale)
	})
}

func TestAnEditBeatsARemovalAfterItsFileHasComeBack(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.create("f", "1")
		edge.leave()
		edge.open("f", Access{})
		edge.unlink("f")
		core.append("f", "2")
		edge.comeHome()
		h := edge.open("f", Access{Write: true})
		core.unlink("f")
		rest()
		w.check(h.Append(ctx, []byte("3")))
		edge.close(h)
		edge.comeHome()
		core.wantTree("f=123")
	})
}

func TestAFileIsPublishedBeforeItIsRenamedInAMergedDirectory(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		edge.leave()
		d := edge.makeDir("d")
		core.makeDir("d")
		core.create("d/f", "old")
		edge.comeHome()
		edge.create("d/tmp", "")
		w.check(edge.open("d/tmp", Access{Write: true}).WriteAt(ctx, []byte("saved"), 0))
		w.check(edge.Rename(ctx, meta.Rename{FromDir: d, FromName: "tmp", ToDir: d, ToName: "f"}))
		w.check(edge.SetXattr(ctx, meta.SetXattr{Ino: d, Name: "user.x"}))
		w.check(edge.RemoveXattr(ctx, meta.RemoveXattr{Ino: d, Name: "user.x"}))
		edge.reboot(true)
		edge.wantTree("d=/", "d/f=saved")
	})
}
