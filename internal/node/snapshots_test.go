package node

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

func (c *computer) snap(at, name string) {
	c.w.t.Helper()
	_, err := c.CreateSnapshot(c.w.t.Context(), at, name)
	must(c.w.t, err)
}

// hasAt is has for the tree under a directory.
func (c *computer) hasAt(top string, want files) error {
	dir, err := c.lookup(top)
	if err != nil {
		return fmt.Errorf("%s: %s: %w", c.Name, top, err)
	}
	found := files{}
	err = c.walk("", dir.Ino, func(name string, _ meta.Ino, e meta.Entry) (err error) {
		if e.IsDir() {
			found[name+"/"] = ""
		} else {
			found[name], err = c.read(path.Join(top, name))
		}
		return err
	})
	if err == nil && !maps.Equal(found, want) {
		err = fmt.Errorf("%s has in %s%v\nand should have%v", c.Name, top, found, want)
	}
	return err
}

func TestSnapshotHasEveryCloseAndOutlastsChanges(t *testing.T) {
	simulate(t, func(w *world) {
		w.logBytes = 2 << 10
		a, b, c := w.core("a"), w.core("b"), w.core("c")
		laptop := w.edge("laptop")
		then := files{"d/": "", "d/f": "first", "g": "kept"}
		w.must(b.plant(then))
		time.Sleep(time.Second)
		c.stop()

		then["d/f"] = "closed just before"
		w.must(b.write("d/f", then["d/f"]))
		if b.volume.Backlog().Ops == 0 {
			t.Fatal("the write was not ahead of the log")
		}
		a.snap("/d", "s")
		w.must(b.hasAt(".snapshots/s", then))

		w.must(b.write("d/f", "later"), b.remove("g"))
		for i := range 40 { // so that c catches up by a copy of the state
			w.must(a.put("h", fmt.Sprint(i), writing{truncate: true, fsync: true}))
		}
		c.start()
		a.kill()
		a.start()
		w.converge(files{"d/": "", "d/f": "later", "h": "39"})
		for _, n := range w.running() {
			w.must(n.hasAt(".snapshots/s", then))
		}
		laptop.unplug()
		w.must(laptop.hasAt(".snapshots/s", then))
		w.heal()
		w.settle()

		w.must(laptop.write("h", "from the edge"))
		laptop.snap("/", "t")
		w.must(laptop.RemoveSnapshot(w.t.Context(), "/", "s"))
		w.must(c.hasAt(".snapshots/t", files{"d/": "", "d/f": "later", "h": "from the edge"}))
		if list, err := c.Snapshots(w.t.Context(), ""); err != nil || len(list) != 1 || list[0].Path != "/.snapshots/t" || list[0].Node != "laptop" {
			t.Errorf("the snapshots are %+v, %v", list, err)
		}
	})
}

func TestSnapshotDoesNotWaitForEverForADeadWriter(t *testing.T) {
	simulate(t, func(w *world) {
		w.timeout = 30 * time.Second
		a, b, _ := w.core("a"), w.core("b"), w.core("c")
		w.must(b.write("f", "committed"))
		time.Sleep(time.Second)
		w.must(b.write("f", "committed"))
		b.commit()
		b.kill()
		a.snap("/", "s")
		w.must(a.hasAt(".snapshots/s", files{"f": "committed"}))
	})
}

func TestSnapshotsAndTheRestOfTheTree(t *testing.T) {
	simulate(t, func(w *world) {
		ctx, a := w.t.Context(), w.core("a")
		w.must(a.CreateContainer(ctx, "/box", control.Policy{}, control.Owner{}), a.write("box/f", "inside"), a.mkdir(".snapshots"))
		_, err := a.CreateSnapshot(ctx, "/", "s")
		wantError(t, err, "rename it first")
		w.must(a.rmdir(".snapshots"))
		a.snap("/", "s")
		a.snap("/box", "s")
		w.must(a.hasAt(".snapshots/s", files{"box/": ""}), a.hasAt("box/.snapshots", files{"s/": "", "s/f": "inside"}))
		for name, part := range map[string]string{"s": "already", "a/b": "will not do", "..": "will not do"} {
			_, err := a.CreateSnapshot(ctx, "/", name)
			wantError(t, err, part)
		}
		for i, err := range []error{
			a.write("box/.snapshots/s/f", "x"), a.write("box/.snapshots/s/new", "x"), a.remove("box/.snapshots/s/f"),
			a.mkdir(".snapshots/t"), a.rmdir(".snapshots/s"), a.rmdir(".snapshots"), a.rename(".snapshots", "x", meta.Replace),
			a.rename("box/f", "box/.snapshots/s/g", meta.Replace), a.rename("box/.snapshots/s/f", "box/g", meta.Replace),
		} {
			if !errors.Is(err, volume.ErrReadOnly) {
				t.Errorf("change %d: %v", i, err)
			}
		}

		open, _, err := a.openFile("box/.snapshots/s/f", volume.Access{})
		w.must(err, a.remove("box/f"))
		wantError(t, a.RemoveContainer(ctx, "/box"), "has snapshots")
		w.must(a.RemoveSnapshot(ctx, "/box", "s"))
		wantError(t, a.RemoveSnapshot(ctx, "/box", "s"), "has no snapshot")
		if _, err := open.ReadAt(ctx, make([]byte, 1), 0); !errors.Is(err, meta.ErrSnapshotGone) {
			t.Errorf("a file in a snapshot that is gone reads with %v", err)
		}
		w.must(open.Release(ctx), a.RemoveContainer(ctx, "/box"), a.hasAt(".snapshots/s", files{"box/": ""}))
	})
}

func TestSnapshotMovesWithItsContainer(t *testing.T) {
	simulate(t, func(w *world) {
		ctx, a := w.t.Context(), w.core("a")
		w.must(a.CreateContainer(ctx, "/box", control.Policy{}, control.Owner{}), a.write("box/f", "then"))
		a.snap("/box", "s")
		w.must(a.write("box/f", "now"))
		b, _, _ := w.core("b", atSite("far")), w.core("c", atSite("far")), w.core("d", atSite("far"))
		w.must(a.MoveContainer(ctx, "/box", control.Destination{Site: "far"}))
		w.must(b.remove("box/f"), b.hasAt("box/.snapshots/s", files{"f": "then"}))
	})
}
