package node

import (
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

func (c *computer) chmod(name string, mode uint32) error {
	a, err := c.lookup(name)
	if err == nil {
		_, err = c.volume.SetAttr(c.w.t.Context(), meta.SetAttr{Ino: a.Ino, Fields: meta.FieldMode, Mode: mode})
	}
	return err
}

func (c *computer) wantMode(name string, mode uint32) {
	c.w.t.Helper()
	if a, err := c.lookup(name); err != nil || a.Mode&^meta.TypeMask != mode {
		c.w.t.Errorf("%s has the mode %o, %v; want %o", name, a.Mode, err, mode)
	}
}

func TestOfflineRestoreNeedsItsContentAtHand(t *testing.T) {
	simulate(t, func(w *world) {
		a, laptop := w.core("a"), w.edge("laptop")
		cached, now := junk(1, 100<<10), files{"cached": "new", "remote": "new"}
		w.must(a.write("cached", cached))
		w.converge(files{"cached": cached})
		w.must(a.write("remote", junk(2, 100<<10)), a.write("deleted", junk(3, 100<<10)))
		then := time.Now()
		time.Sleep(time.Second)
		w.must(a.plant(now), a.remove("deleted"))
		a.commit()
		time.Sleep(time.Minute)                                            // for the laptop, which must read nothing on its way
		_, err := a.expire(w.t.Context(), ident.Top, new(time.Hour), true) // only moves the laptop's foothold
		w.must(err)
		laptop.unplug()
		time.Sleep(time.Minute)
		if done := a.gc(); done.ExpiredVersions == 0 {
			t.Fatalf("nothing has expired: %+v", done)
		}

		why := ": " + volume.ErrNotAtHand.Error()
		laptop.restore(control.Restoration{Path: "/", At: then}, 1, "/deleted"+why, "/remote"+why)
		w.heal()
		now["cached"] = cached
		w.converge(now)
	})
}

func TestCopyFromASnapshotOutlastsItsRemoval(t *testing.T) {
	simulate(t, func(w *world) {
		ctx, a, laptop, old := w.t.Context(), w.core("a"), w.edge("laptop"), junk(1, 400<<10)
		w.must(a.write("f", old))
		a.snap("/", "s")
		w.must(a.write("f", "new"))
		w.converge(files{"f": "new"})
		a.gc()
		laptop.unplug()
		time.Sleep(time.Minute)
		w.must(a.RemoveSnapshot(ctx, "/", "s"))
		a.gc()

		from, _, err := laptop.openFile(".snapshots/s/f", volume.Access{})
		w.must(err)
		to, _, err := laptop.openFile("copy", volume.Access{Write: true})
		w.must(err)
		_, err = to.CopyFrom(ctx, from, 0, 0, int64(len(old)))
		w.must(err, to.Flush(ctx), to.Release(ctx), from.Release(ctx), laptop.rename("copy", "f", meta.Replace))
		w.heal()
		w.converge(files{"f": old})

		w.must(a.remove("f"))
		w.converge(files{})
		a.gc()
		w.must(stores(0, a))
	})
}

func TestRestoreLeavesAnUnchangedProgramItsPrivileges(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.core("a")
		w.must(a.plant(files{"kept": "1", "lost": "2"}), a.chmod("kept", 0o4755), a.chmod("lost", 0o4755))
		a.snap("/", "s")
		w.must(a.remove("lost"))
		for _, want := range []int64{1, 0} {
			done, err := a.Restore(w.t.Context(), control.Restoration{Path: "/", Snapshot: "s"}, control.Owner{UID: 1000, GID: 1000}, func(control.Progress) {})
			if err != nil || done.Files != want || done.Missed != 0 {
				t.Errorf("%+v, %v; want %d files", done, err, want)
			}
		}
		a.wantMode("kept", 0o4755)
		a.wantMode("lost", 0o755)
	})
}

func TestUndeletingOpensNothingToOthers(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.core("a")
		w.must(a.plant(files{"d/": "", "d/closed/": "", "d/closed/old": "1", "d/opened/": "", "d/opened/old": "2", "d/void/": "", "d/void/old": "3"}))
		w.must(a.chmod("d/closed", 0o755), a.chmod("d/opened", 0o700), a.chmod("d/void", 0o700), a.removeAll("d"))
		now := files{"d/": "", "d/closed/": "", "d/closed/new": "4", "d/opened/": "", "d/opened/new": "5", "d/void/": ""}
		w.must(a.plant(now), a.chmod("d/closed", 0o700), a.chmod("d/opened", 0o755), a.chmod("d/void", 0o755))

		a.restore(control.Restoration{Path: "/d"}, 2, "/d/opened: "+volume.ErrExposed.Error())
		now["d/closed/old"], now["d/void/old"] = "1", "3"
		w.must(a.has(now))
		a.wantMode("d/closed", 0o700)
		a.wantMode("d/opened", 0o755)
		a.wantMode("d/void", 0o700)
	})
}
