package node

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

// In these tests a content is known by its size.
func (c *computer) writeSize(name string, size int) error {
	return c.write(name, strings.Repeat("x", size))
}

func (c *computer) versionSizes(id ident.Container) (sizes []int64) {
	c.w.must(c.forest.Read(id, func(t meta.Tree) error {
		return t.Contents(func(k meta.Content) error {
			sizes = append(sizes, k.Recipe.Size())
			return nil
		})
	}))
	slices.Sort(sizes)
	return sizes
}

// expiresTo keeps nothing that it need not, and checks what is left and who holds that.
func (c *computer) expiresTo(id ident.Container, want []int64, laggards ...*computer) {
	c.w.t.Helper()
	done, err := c.expire(c.w.t.Context(), id, new(time.Duration), true)
	c.w.must(err)
	var heldBy []ident.Node
	for _, l := range laggards {
		heldBy = append(heldBy, l.id)
	}
	if got := c.versionSizes(id); !slices.Equal(got, want) || !slices.Equal(done.HeldBackBy, heldBy) {
		c.w.t.Fatalf("%v is left, held back by %v; want %v and %v", got, done.HeldBackBy, want, heldBy)
	}
}

func TestAnOpenFileKeepsOnlyItself(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, ctx := w.core("a"), w.core("b"), w.t.Context()
		w.must(a.writeSize("open", 1), a.writeSize("other", 2))
		h, _, err := b.openFile("open", volume.Access{})
		w.must(err, a.remove("open"), a.writeSize("other", 3), b.writeSize("brief", 4), b.remove("brief"))
		a.expiresTo(ident.Top, []int64{1, 3})
		if n, err := h.ReadAt(ctx, make([]byte, 9), 0); n != 1 || err != nil {
			w.t.Fatalf("the open file reads %d bytes (%v)", n, err)
		}
		w.must(h.Release(ctx))
		a.expiresTo(ident.Top, []int64{3})
	})
}

func TestAnEdgeComesHomeToTheSameMerges(t *testing.T) {
	simulate(t, func(w *world) {
		core, ctx := w.core("core"), w.t.Context()
		w.must(core.mkdir("d"), core.writeSize("d/edited", 1), core.writeSize("d/edited", 2), core.writeSize("held", 3), core.writeSize("seen", 4))
		core.commit()
		laptop := w.edge("laptop")
		w.eventually(func() error { _, err := laptop.read("seen"); return err })
		_, err := laptop.read("d/edited")
		h, _, openErr := laptop.openFile("held", volume.Access{Write: true})
		w.must(err, openErr, core.writeSize("held", 5), core.writeSize("held", 6))
		core.expiresTo(ident.Top, []int64{2, 3, 4, 6})

		w.cut(laptop)
		w.must(laptop.append("d/edited", "xxxxx"), h.Append(ctx, []byte("xxxxx")), h.Flush(ctx), h.Release(ctx))
		w.must(core.remove("d/edited"), core.rmdir("d"), core.remove("seen"))
		core.expiresTo(ident.Top, []int64{2, 3, 4, 6}, laptop)

		w.heal()
		laptop.commit()
		core.expiresTo(ident.Top, []int64{6, 7, 8})
		got, err := core.read("d/edited")
		if conflicts := core.conflicts(); len(got) != 7 || err != nil || len(conflicts) != 1 || conflicts[0].Path != "/held" {
			w.t.Errorf("the edit has %d bytes (%v), and the conflicts are %+v", len(got), err, conflicts)
		}
	})
}

func TestAnEdgeHoldsBackOnlyWhatItFollows(t *testing.T) {
	simulate(t, func(w *world) {
		core := w.core("core")
		for _, name := range []string{"/chosen", "/other"} {
			w.must(core.CreateContainer(w.t.Context(), name, control.Policy{}, control.Owner{}))
		}
		w.edge("laptop", withOnly("/chosen"))
		for id, name := range map[ident.Container]string{2: "chosen/f", 3: "other/f"} {
			w.must(core.writeSize(name, 1), core.writeSize(name, 2))
			core.expiresTo(id, []int64{2})
		}
	})
}

func TestAgesGoByUptimeAndAnIdleContainerCommitsNothing(t *testing.T) {
	simulate(t, func(w *world) {
		a := w.core("a")
		look := func() (index uint64) {
			_, err := a.expire(w.t.Context(), ident.Top, nil, false)
			w.must(err)
			return a.group(ident.Top).Applied
		}
		left := func(want ...int64) {
			w.t.Helper()
			if look(); !slices.Equal(a.versionSizes(ident.Top), want) {
				w.t.Fatalf("%v is left, want %v", a.versionSizes(ident.Top), want)
			}
		}
		w.must(a.writeSize("f", 1), a.writeSize("f", 2), a.writeSize("deleted", 3), a.remove("deleted"))
		a.commit()
		left(1, 2, 3)
		a.stop()
		a.skew = 10 * 365 * 24 * time.Hour
		a.start()
		w.settle()
		left(1, 2, 3)
		time.Sleep(11 * time.Minute)
		left(2, 3)
		before := look()
		time.Sleep(time.Minute)
		if after := look(); after != before {
			w.t.Errorf("the log went from %d to %d", before, after)
		}

		w.must(a.writeSize("f", 4))
		a.commit()
		time.Sleep(3 * time.Second)
		w.must(a.writeSize("f", 5))
		done, err := a.expire(w.t.Context(), ident.Top, new(2*time.Second), true)
		if got := fmt.Sprint(a.versionSizes(ident.Top), done, err); got != "[4 5] {2 1 []} <nil>" {
			w.t.Errorf("keeping two seconds gives %s", got)
		}
	})
}

func withOnly(paths ...string) func(*computer) { return func(c *computer) { c.Only = paths } }

// follow restarts an edge with another choice, and lets it answer what it has missed.
func (c *computer) follow(paths ...string) {
	c.stop()
	c.Only = paths
	c.start()
	c.w.settle()
	time.Sleep(5 * time.Second)
}

func TestAnEdgeIsExcusedOnlyByWhatItSaysNow(t *testing.T) {
	simulate(t, func(w *world) {
		const other = 3
		core := w.core("core")
		for _, name := range []string{"/chosen", "/other"} {
			w.must(core.CreateContainer(w.t.Context(), name, control.Policy{}, control.Owner{}))
		}
		laptop := w.edge("laptop", withOnly("/chosen"))
		w.must(core.writeSize("other/f", 1))
		core.expiresTo(other, []int64{1})

		laptop.follow("/chosen", "/other")
		w.cut(laptop)
		w.must(core.writeSize("other/f", 2))
		core.expiresTo(other, []int64{1, 2}, laptop)

		// Once it has stopped following, even a look in the background finds that out.
		w.heal()
		laptop.follow("/chosen", "/other")
		laptop.follow("/chosen")
		w.must(core.writeSize("other/f", 3))
		core.commit()
		for range 2 {
			time.Sleep(5 * time.Second)
			_, err := core.expire(w.t.Context(), other, new(time.Duration), false)
			w.must(err, core.writeSize("other/f", 3))
		}
		if sizes := core.versionSizes(other); sizes[0] != 3 {
			w.t.Errorf("%v is left", sizes)
		}
	})
}

func TestAFileThatWasOpenedEmptyKeepsNoVersions(t *testing.T) {
	simulate(t, func(w *world) {
		core := w.core("core")
		w.must(core.write("log", ""))
		core.commit()
		laptop := w.edge("laptop")
		w.eventually(func() error { _, err := laptop.lookup("log"); return err })
		h, _, err := laptop.openFile("log", volume.Access{Write: true})
		w.must(err, core.writeSize("log", 1), core.writeSize("log", 2), core.writeSize("log", 3))
		core.expiresTo(ident.Top, []int64{3})
		w.must(h.Append(w.t.Context(), []byte("xxxx")), h.Release(w.t.Context()))
		laptop.commit()
		core.expiresTo(ident.Top, []int64{3, 4})
	})
}
