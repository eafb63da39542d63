package ledger

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

func TestAnOpenSeesEveryChangeThatHasReturned(t *testing.T) {
	changes := map[string]func(m *mount){
		"rewritten": func(m *mount) { m.write("d/f", "new") },
		"replaced": func(m *mount) {
			m.write("d/tmp", "new")
			m.rename("d/tmp", "d/f")
		},
		"backed up": func(m *mount) {
			m.rename("d/f", "d/f~")
			m.write("d/f", "new")
		},
		"in a new directory": func(m *mount) {
			m.rename("d", "old")
			m.rename("next", "d")
		},
	}
	for name, change := range changes {
		t.Run(name, func(t *testing.T) {
			inWorld(t, 1, func(w *world) {
				a, b := w.mount(strong), w.mount(strong)
				w.check(cmp.Or(a.mkdir("d"), a.mkdir("next")))
				a.write("d/f", "old")
				a.write("next/f", "new")
				b.wantFile("d/f", "old")
				change(a)
				if s := b.Status(); s.Slot == a.Status().Slot || s.Age > time.Second {
					t.Fatalf("the reader has no reason to guess wrong: %+v", s)
				}
				b.wantFile("d/f", "new")
			})
		})
	}
}

func TestAbsencesAndListingsAreNeverStale(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		a, b := w.mount(strong), w.mount(strong)
		w.check(cmp.Or(a.mkdir("d"), a.mkdir("next")))
		a.write("next/g", "g")
		b.list("d")
		a.write("d/f", "f")
		b.wantFile("d/f", "f")
		a.remove("d/f")
		if _, err := b.read("d/f"); !errors.Is(err, meta.ErrNotFound) {
			t.Errorf("a file that was removed opens with %v", err)
		}
		b.list(".")
		a.write("d/e", "e")
		if names := b.list("d"); !slices.Equal(names, []string{"e"}) {
			t.Errorf("the listing has %q", names)
		}

		// The kernel ignores what a revalidation fails with, and asks again.
		a.rename("d", "old")
		a.rename("next", "d")
		old, _ := b.place("d/g")
		for range 2 {
			if _, err := b.v.Lookup(caller, old, "g"); !errors.Is(err, volume.ErrStale) {
				t.Errorf("a lookup in the wrong directory says %v", err)
			}
		}
		b.wantFile("d/g", "g")
	})
}

func TestAPathCostsOneRoundTripAndAStatIsASecondOldAtMost(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		a, b := w.mount(strong), w.mount(strong)
		w.check(cmp.Or(a.mkdir("a"), a.mkdir("a/b"), a.mkdir("a/b/c")))
		a.write("a/b/c/f", "old")
		size := func() (size int64) {
			w.check(b.walk("a/b/c/f", func(ino meta.Ino) error {
				n, err := b.v.Stat(caller, ino)
				size = n.Size
				return err
			}))
			return size
		}
		time.Sleep(10*time.Minute + 5*time.Second)
		began := time.Now()
		size()
		size()
		stats := time.Since(began)
		if b.wantFile("a/b/c/f", "old"); stats > roundTrip || time.Since(began) > stats+roundTrip {
			t.Errorf("two stats took %v, and with an open %v", stats, time.Since(began))
		}
		a.write("a/b/c/f", "longer")
		if time.Sleep(time.Second); size() != 6 {
			t.Error("a stat has missed a close of a second ago")
		}
	})
}

func TestOwnChangesNeverMakeAPathStale(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		a := w.mount(strong)
		w.check(a.mkdir("d"))
		cwd, _ := a.place("d/f")
		w.check(a.v.Rename(ctx, meta.Rename{FromDir: meta.Root, FromName: "d", ToDir: meta.Root, ToName: "e"}))
		if _, err := a.v.Lookup(caller, cwd, "f"); !errors.Is(err, meta.ErrNotFound) {
			t.Errorf("a lookup says %v", err)
		}
	})
}

func TestStrongChangesFailOrForkAndLocksAreLocal(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		a, b := w.mount(strong), w.mount(strong)
		b.list(".")
		if err := cmp.Or(a.mkdir("d"), b.mkdir("d")); !errors.Is(err, meta.ErrExists) {
			t.Errorf("the second mkdir says %v", err)
		}

		a.write("f", "0123456789")
		var handles []*volume.Handle
		slot, lock := a.Status().Slot, meta.Lock{Locker: meta.Locker{Owner: 1}, Right: meta.WriteRight, End: meta.LockEnd}
		for _, m := range []*mount{a, b, b} {
			h, err := m.open("f", volume.Access{Write: true})
			w.check(err)
			handles = append(handles, h)
		}
		w.check(cmp.Or(handles[0].SetLock(caller, lock, nil), handles[1].SetLock(caller, lock, nil)))
		lock.Owner++
		if err := handles[2].SetLock(caller, lock, nil); !errors.Is(err, meta.ErrLocked) || b.Status().Slot != slot {
			t.Errorf("a second lock on one node says %v, at slot %d after %d", err, b.Status().Slot, slot)
		}

		w.check(cmp.Or(handles[1].WriteAt(caller, []byte("b"), 9), handles[0].Truncate(caller, 2), handles[0].Flush(caller)))
		if err := handles[1].Flush(caller); !errors.Is(err, volume.ErrForked) {
			t.Errorf("an edit across a truncation says %v", err)
		}
		if names := a.list("."); len(names) != 3 || !strings.Contains(names[2], "n2") {
			t.Errorf("the names are %q", names)
		}
	})
}

func TestAStrongMountTimesOutOnceAndComesBack(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		a := w.mount(strong)
		a.write("f", "f")
		a.setFaults(down)
		began := time.Now()
		if err := a.mkdir("late"); !errors.Is(err, volume.ErrTimeout) || time.Since(began).Round(5*time.Second) != timeout {
			t.Errorf("a change says %v after %v", err, time.Since(began))
		}
		began = time.Now()
		if _, err := a.read("f"); !errors.Is(err, volume.ErrTimeout) || time.Since(began) > 0 {
			t.Errorf("the next call says %v after %v", err, time.Since(began))
		}
		if time.Sleep(10 * time.Minute); a.Status().Queued > 1 {
			t.Errorf("%d commands have piled up", a.Status().Queued)
		}
		a.setFaults(calm)
		time.Sleep(maxRetry + 5*time.Second)
		if names := a.list("."); !slices.Equal(names, []string{"f", "late"}) {
			t.Errorf("the names are %q", names)
		}
	})
}
