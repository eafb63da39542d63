package node

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

func (c *computer) tryRestore(r control.Restoration) (control.Restored, error) {
	return c.Restore(c.w.t.Context(), r, control.Owner{}, func(control.Progress) {})
}

// restore wants so many files restored, and some paths missed.
func (c *computer) restore(r control.Restoration, count int64, missed ...string) {
	c.w.t.Helper()
	done, err := c.tryRestore(r)
	var got []string
	for _, m := range done.Misses {
		got = append(got, fmt.Sprint(m.Path, ": ", m.Reason))
	}
	if err != nil || done.Files != count || strings.Join(got, "; ") != strings.Join(missed, "; ") {
		c.w.t.Fatalf("%s, %+v: %+v, %v; want %d files and %q", c.Name, r, done, err, count, missed)
	}
}

func (c *computer) save(name, content string) error {
	return errors.Join(c.write(name+".tmp", content), c.rename(name+".tmp", name, meta.Replace))
}

func (c *computer) removeAll(name string) error {
	top, err := c.lookup(name)
	if err != nil || !top.IsDir() {
		return c.remove(name)
	}
	var names []string
	err = c.walk(name, top.Ino, func(name string, dir meta.Ino, _ meta.Entry) error {
		if dir == top.Ino {
			names = append(names, name)
		}
		return nil
	})
	for _, name := range names {
		err = errors.Join(err, c.removeAll(name))
	}
	return errors.Join(err, c.rmdir(name))
}

func (c *computer) revisions(name string) []control.Revision {
	c.w.t.Helper()
	page, err := c.Revisions(c.w.t.Context(), name, nil)
	must(c.w.t, err)
	return page.Revisions
}

func TestDeletedTreeIsRestoredByAnyNode(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, _ := w.core("a"), w.core("b"), w.core("c")
		laptop := w.edge("laptop")
		tree := files{"p/": "", "p/empty": "", "p/f": "one", "p/sub/": "", "p/sub/g": "two", "p/void/": ""}
		w.must(a.plant(tree), a.write("p/junk", "long gone"), a.remove("p/junk"))
		for _, n := range []*computer{b, laptop} {
			time.Sleep(meta.DeletionPause + time.Second)
			w.must(a.removeAll("p"))
			if n == laptop {
				w.show(files{}, laptop)
			}
			n.restore(control.Restoration{Path: "/p"}, 3)
			n.restore(control.Restoration{Path: "/p"}, 0)
			w.must(n.has(tree))
			w.converge(tree)
		}

		time.Sleep(meta.DeletionPause + time.Second)
		laptop.unplug()
		time.Sleep(meta.DeletionPause)
		tree["p/sub/new"] = "written offline"
		w.must(laptop.write("p/sub/new", tree["p/sub/new"]), laptop.removeAll("p"))
		laptop.restore(control.Restoration{Path: "/p/sub/g"}, 1)
		laptop.restore(control.Restoration{Path: "/p"}, 3)
		w.must(laptop.has(tree))
		w.heal()
		w.converge(tree)
	})
}

func TestVersionsTimesAndSnapshotsAreRestored(t *testing.T) {
	simulate(t, func(w *world) {
		ctx, a, b := w.t.Context(), w.core("a"), w.core("b")
		w.must(a.CreateContainer(ctx, "/box", control.Policy{}, control.Owner{}), a.mkdir("d"))
		tick := func(errs ...error) time.Time {
			w.must(errs...)
			defer time.Sleep(time.Second)
			return time.Now()
		}
		tick(a.write("d/f", "1"))
		then := tick(b.save("d/f", "22"), b.write("d/g", "g"))
		a.snap("/", "s")
		tick(a.write("d/f", "333"), a.rename("d/g", "d/h", meta.Replace), a.mkdir("d/g"))

		history := b.revisions("/d/f")
		if len(history) != 3 || !history[0].Current || history[1].Node != "b" || history[2].Size != 1 {
			t.Fatalf("the history is %+v", history)
		}
		b.restore(control.Restoration{Path: "/d/f", Version: history[2].Version}, 1)
		tick(a.hasAt("d", files{"f": "1", "g/": "", "h": "g"}))
		b.restore(control.Restoration{Path: "/d/f", Version: history[0].Version, To: "/box/replaced"}, 1)
		b.restore(control.Restoration{Path: "/d", At: then, To: "/box/then"}, 2)
		w.must(a.hasAt("box", files{"replaced": "333", "then/": "", "then/f": "22", "then/g": "g"}))

		open, _, err := a.openFile("d/f", volume.Access{Write: true})
		w.must(err)
		a.restore(control.Restoration{Path: "/d", Snapshot: "s"}, 0, "/d/f: "+volume.ErrInUse.Error(), "/d/g: "+volume.ErrOccupied.Error())
		w.must(open.Release(ctx), a.rmdir("d/g"))
		a.restore(control.Restoration{Path: "/", Snapshot: "s"}, 2)
		w.must(b.hasAt("d", files{"f": "22", "g": "g", "h": "g"}))

		before, err := a.files()
		for part, r := range map[string]control.Restoration{
			"only one":             {Path: "/d", Snapshot: "s", At: then},
			"has not come":         {Path: "/d", At: time.Now().Add(time.Hour)},
			"not the id":           {Path: "/d/f", Version: "latest"},
			"has no version":       {Path: "/d/f", Version: "9.9"},
			"has no snapshot":      {Path: "/d", Snapshot: "other"},
			"has nothing at":       {Path: "/d/h", Snapshot: "s"},
			"nothing was at":       {Path: "/d/h", At: then},
			"to have been deleted": {Path: "/d/f"},
			"outside itself":       {Path: "/d", At: then, To: "/d/in"},
			"no such file":         {Path: "/d", At: then, To: "/no/where"},
			"is in a snapshot":     {Path: "/.snapshots/s/d", To: "/e"},
			"cannot be changed":    {Path: "/d", At: then, To: "/.snapshots/s/d"},
		} {
			_, err := a.tryRestore(r)
			wantError(t, err, part)
		}
		w.must(err, a.has(before))
	})
}

func TestInterruptedRestoreGoesOn(t *testing.T) {
	simulate(t, func(w *world) {
		a, tree := w.core("a"), files{"p/": ""}
		for i := range 300 {
			tree[path.Join("p", fmt.Sprint(i))] = fmt.Sprint("file ", i)
		}
		w.must(a.plant(tree), a.removeAll("p"))
		ctx, interrupt := context.WithCancel(w.t.Context())
		done, err := a.Restore(ctx, control.Restoration{Path: "/p"}, control.Owner{}, func(control.Progress) { interrupt() })
		wantError(t, err, "run again")
		a.kill()
		a.start()
		a.restore(control.Restoration{Path: "/p"}, 300-done.Files)
		w.must(a.has(tree))
	})
}

func TestOnlySnapshotsOutlastExpiry(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.core("a")
		w.must(a.plant(files{"d/": "", "d/f": "1", "d/g": "22"}))
		a.snap("/", "s")
		w.must(a.write("d/f", "333"), a.write("d/h", "4444"))
		then := time.Now()
		time.Sleep(time.Second)
		w.must(a.write("d/f", "55555"), a.remove("d/g"), a.remove("d/h"))
		a.expiresTo(ident.Top, []int64{1, 2, 5})
		w.must(a.hasAt(".snapshots/s/d", files{"f": "1", "g": "22"}))
		a.restore(control.Restoration{Path: "/d", At: then}, 2, "/d/f: "+volume.ErrOlder.Error(), "/d: "+volume.ErrIncomplete.Error())
		w.must(a.RemoveSnapshot(w.t.Context(), "/", "s"))
		a.expiresTo(ident.Top, []int64{1, 2})
		w.must(a.hasAt("d", files{"f": "1", "g": "22"}))
	})
}

// collected is a past whose content goes just after it has been read.
type collected struct{ meta.Past }

func (p collected) Relic(t meta.Tenure) (meta.Relic, error) {
	r, relicErr := p.Past.Relic(t)
	d := chunk.NewDraft(nil, chunk.Recipe{})
	pasteErr := d.Paste(context.Background(), chunk.Extent{Blob: chunk.Sum([]byte("gone")), Length: 4}, 0)
	recipe, err := d.Recipe(context.Background())
	r.Recipe = recipe
	return r, errors.Join(relicErr, pasteErr, err)
}

func TestRestoreOfCollectedContentChangesNothing(t *testing.T) {
	simulate(t, func(w *world) {
		a, laptop := w.core("a"), w.edge("laptop")
		w.must(a.write("f", "here"))
		w.converge(files{"f": "here"})
		for _, c := range []*computer{a, laptop} {
			past := collected{c.volume.View().At(time.Now())}
			done, err := c.volume.Restore(w.t.Context(), volume.Restoration{Past: past, From: "/f", To: "/f", Replace: true})
			if err != nil || len(done.Misses) != 1 || !errors.Is(done.Misses[0].Why, volume.ErrCollected) {
				t.Errorf("%s: %+v, %v", c.Name, done, err)
			}
			w.converge(files{"f": "here"})
		}
	})
}
