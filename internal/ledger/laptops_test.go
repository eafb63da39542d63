package ledger

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

func TestIdleMountsWriteNothing(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		retention, err := meta.ParseRetention("30d")
		w.check(err)
		a, b := w.mount(strong), w.mount(eventual)
		a.write("f", "one")
		a.write("f", "two")
		idle := func(d time.Duration) int64 {
			for range d / (10 * time.Minute) {
				time.Sleep(10 * time.Minute)
				for _, m := range []*mount{a, b} {
					m.expire(retention, false)
					m.wantFile("f", "two")
				}
			}
			return a.writes.Load() + b.writes.Load()
		}
		if settled, later := idle(20*time.Minute), idle(time.Hour); later != settled {
			t.Errorf("an idle hour made %d writes", later-settled)
		}

		slot := a.Status().Slot
		for _, m := range []*mount{a, b} {
			m.unmount()
			m.resume()
		}
		if w.check(a.Barrier(ctx)); a.Status().Slot != slot+1 {
			t.Errorf("two restarts took %d slots, and one is to date the history", a.Status().Slot-slot)
		}
	})
}

func TestAnUnpackedTreeTakesFewSlots(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		a := w.mount(eventual)
		const dirs, files = 10, 50
		slot, began := a.Status().Slot, time.Now()
		for d := range dirs {
			w.check(a.mkdir(fmt.Sprint(d)))
			for f := range files {
				a.write(fmt.Sprint(d, "/", f), fmt.Sprint(d*f))
				time.Sleep(20 * time.Millisecond)
			}
		}
		took := time.Since(began)
		time.Sleep(2 * time.Second)
		a.crash()
		b := w.mount(strong)
		slots := b.Status().Slot - slot - 1
		if t.Logf("%d files in %v: %d slots", dirs*files, took, slots); slots > 6 {
			t.Fail()
		}
		b.wantFile("9/49", "441")
	})
}

func TestASyncDoesNotLinger(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		a := w.mount(eventual)
		for _, after := range []time.Duration{0, 300 * time.Millisecond} {
			a.write("f", after.String())
			time.Sleep(after)
			began := time.Now()
			if w.check(a.v.Sync(ctx)); time.Since(began) > 10*roundTrip {
				t.Errorf("it took %v", time.Since(began))
			}
		}
	})
}

func TestLaptopsThatNeverMeetExpireAndMerge(t *testing.T) {
	withSnapshots(t, 1, func(w *world) {
		nothing := meta.KeepFor(0)
		a := w.mount(eventual)
		a.write("junk", "junk")
		a.write("f", "base")
		a.write("g", "base")
		a.unmount()
		b := w.mount(eventual)
		b.remove("junk")
		b.unmount()

		a.resume()
		if done := a.expire(nothing, true); done.Inodes != 1 || len(done.HeldBackBy) > 0 {
			t.Errorf("of what both have seen die: %+v", done)
		}
		a.write("f", "home")
		a.remove("g")
		w.check(a.v.Sync(ctx))
		a.outrun()
		if done := a.expire(nothing, true); done.Versions+done.Inodes > 0 || !slices.Equal(done.HeldBackBy, []ident.Node{2}) {
			t.Errorf("of what the other may still mean: %+v", done)
		}
		a.unmount()

		b.setFaults(down)
		b.resume()
		b.write("f", "away")
		b.write("g", "edited")
		b.unmount()
		b.setFaults(calm)
		b.resume()
		w.check(b.v.Sync(ctx))
		time.Sleep(2 * time.Minute)
		b.crash() // as a lid that is shut, it takes no leave

		a.resume()
		if done := a.expire(nothing, true); done.Versions == 0 || len(done.HeldBackBy) > 0 {
			t.Errorf("once the other has been home: %+v", done)
		}
		names := a.list(".")
		if len(names) != 3 {
			t.Fatalf("the names are %q", names)
		}
		a.wantFile("f", "home")
		a.wantFile(names[1], "away")
		a.wantFile("g", "edited")
	})
}

func TestOpsThatCommittedInSkippedSlotsTakeEffectOnce(t *testing.T) {
	for _, mode := range []bool{strong, eventual} {
		withSnapshots(t, 1, func(w *world) {
			a, b := w.mount(strong), w.mount(mode)
			w.check(b.Barrier(ctx))
			time.Sleep(minPoll / 2)
			b.setFaults(buckettest.Faults{RoundTrip: roundTrip, LoseAnswers: 1})
			made := make(chan error, 1)
			go func() {
				_, err := b.v.Create(ctx, meta.Create{Dir: meta.Root, Name: "d", Mode: meta.TypeDir})
				made <- cmp.Or(err, b.v.Sync(ctx))
			}()
			time.Sleep(minPoll / 4)
			b.setFaults(down)
			a.rename("d", "e")
			a.outrun()
			b.setFaults(calm)
			w.check(cmp.Or(b.Barrier(ctx), <-made))
			time.Sleep(time.Second)
			if names := b.list("."); !slices.Equal(names, []string{"e"}) || b.head.edition != 1 {
				t.Errorf("after %d snapshots the names are %q", b.head.edition, names)
			}
		})
	}
}

// What a strong close or a sync has acknowledged outlasts crashes, changes of mode and snapshots.
func TestMountsKeepWhatTheyAcknowledged(t *testing.T) {
	lossy := buckettest.Faults{RoundTrip: roundTrip, Jitter: roundTrip, LoseAnswers: .02, Double: .05, Linger: time.Second, Timeout: time.Second}
	for seed := range uint64(3) {
		withSnapshots(t, seed, func(w *world) {
			mounts, want := []*mount{w.mount(strong), w.mount(eventual)}, map[string]string{}
			for step := range 20 {
				i := w.random.IntN(2)
				m, other, name := mounts[i], mounts[1-i], fmt.Sprint(i, "-", w.random.IntN(3))
				m.setFaults(lossy)
				want[name] = fmt.Sprint(step)
				if m.write(name, want[name]); m.eventual {
					w.check(m.v.SyncDir(ctx, meta.Root))
					time.Sleep(time.Duration(w.random.IntN(1600)) * time.Millisecond)
				}
				if w.random.IntN(2) == 0 {
					if m.crash(); w.random.IntN(4) == 0 {
						other.outrun()
					}
					m.eventual = w.random.IntN(2) == 0
					m.setFaults(lossy)
					m.start()
				}
			}
			w.check(cmp.Or(mounts[0].v.Sync(ctx), mounts[1].v.Sync(ctx)))
			time.Sleep(time.Minute)
			for _, m := range mounts {
				if names := m.list("."); len(names) != len(want) {
					t.Errorf("seed %d: the names are %q", seed, names)
				}
				for name, content := range want {
					m.wantFile(name, content)
				}
			}
		})
	}
}
