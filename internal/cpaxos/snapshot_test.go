package cpaxos

import (
	"bytes"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func TestSnapshotsOfAnySizeComeBack(t *testing.T) {
	simulate(t, 3, func(w *world) {
		a, b := w.join(trip), w.join(trip, 10*ms, trip)
		w.check(b.install(w.Context()))
		b.expect()
		noise := make([]byte, partBytes+1)
		_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
		for _, size := range []int{0, 1, partBytes, partBytes + 1} {
			a.commit("x")
			w.check(a.Publish(w.Context(), a.at, bytes.NewReader(noise[:size])))
			got := b.measure(func() {
				at, snapshot, err := b.Snapshot(w.Context())
				w.check(err)
				defer snapshot.Close()
				if state, err := io.ReadAll(snapshot); err != nil || at != a.at || !bytes.Equal(state, noise[:size]) {
					w.Errorf("%d bytes at slot %d came back as %d at slot %d: %v", size, a.at.slot, len(state), at.slot, err)
				}
			}).gotBytes
			if got[0]+got[2] > 100 {
				w.Errorf("the buckets sent %v bytes, and the second is the nearest", got)
			}
		}
	})
}

func TestTrimmingStopsAtTheFloor(t *testing.T) {
	simulate(t, 3, func(w *world) {
		w.stores[0].PageEntries = 2
		a := w.join(trip)
		trim := func(through uint64, marks, parts int) {
			w.Helper()
			w.rest()
			w.check(a.Trim(w.Context(), through))
			if m, p := w.names(0, markPrefix), w.names(0, snapshotPrefix); len(m) != marks || len(p) != parts {
				w.Errorf("after trimming through %d there are %v and %v", through, m, p)
			}
		}
		a.commit(numbered("v", 5)...)
		trim(math.MaxUint64, 5, 0)
		a.publish()
		a.commit(numbered("w", 5)...)
		a.publish()
		a.commit("x", "y")
		trim(3, 9, 1)
		trim(math.MaxUint64, 2, 1)
	})
}

func TestAFailedSnapshotLeavesTheFloor(t *testing.T) {
	simulate(t, 3, func(w *world) {
		a := w.join(trip)
		a.commit("x")
		broken := errors.New("the disk fails")
		if err := a.Publish(w.Context(), a.at, io.MultiReader(strings.NewReader("x"), iotest.ErrReader(broken))); !errors.Is(err, broken) {
			w.Errorf("got error %v", err)
		}
		a.ways[0].refuse("PUT snap/")
		a.ways[1].refuse("PUT snap/")
		w.expectError(a.Publish(w.Context(), a.at, strings.NewReader("x")), ErrNoQuorum)
		if at, err := a.readFloor(w.Context()); err != nil || at.slot != 0 {
			w.Errorf("the floor is at slot %d: %v", at.slot, err)
		}
	})
}

func TestTheFloorNeverFalls(t *testing.T) {
	for _, delayed := range []string{"PUT snap/", "PUT floor"} {
		simulate(t, 1, func(w *world) {
			slow, quick := w.join(trip), w.join(trip)
			slow.commit("x")
			release := slow.ways[0].hold(delayed, 1)
			publishing := start(slow.Log, func() (struct{}, error) {
				return struct{}{}, slow.Publish(w.Context(), slow.at, strings.NewReader("x"))
			})
			w.rest()
			quick.read()
			quick.commit("y")
			quick.publish()
			release()
			_, err := publishing.wait(w.Context())
			w.check(err)
			w.check(slow.install(w.Context()))
			slow.expect("x", "y")
		})
	}
}

func TestTrimmingFinishesAHalfRaisedFloor(t *testing.T) {
	simulate(t, 3, func(w *world) {
		crashed := w.join(trip)
		crashed.commit(numbered("v", 2*ringSlots)...)
		crashed.ways[1].refuse("PUT floor")
		crashed.ways[2].refuse("PUT floor")
		w.expectError(crashed.Publish(w.Context(), crashed.at, strings.NewReader(strings.Join(crashed.values, " "))), ErrNoQuorum)
		w.check(w.join(trip).Trim(w.Context(), math.MaxUint64))

		late := w.connect(trip)
		late.only(1, 2)
		w.expectError(late.tryRead(), ErrTrimmed)
		w.check(late.install(w.Context()))
		late.expect(crashed.values...)
	})
}

func TestASnapshotThatGivesWaySaysSo(t *testing.T) {
	simulate(t, 3, func(w *world) {
		a := w.join(trip)
		a.commit("x")
		a.publish()
		_, snapshot, err := a.Snapshot(w.Context())
		w.check(err)
		defer snapshot.Close()
		a.commit("y")
		a.publish()
		w.check(a.Trim(w.Context(), 0))
		_, err = io.ReadAll(snapshot)
		w.expectError(err, ErrTrimmed)
	})
}

func TestABucketThatWasAwayIsFilledIn(t *testing.T) {
	simulate(t, 3, func(w *world) {
		a := w.join(trip)
		a.only(0, 1)
		a.commit("x")
		a.publish()
		a.commit(numbered("v", 20)...)
		w.rest()
		w.check(a.Trim(w.Context(), 1))
		a.only(0, 1, 2)
		w.check(a.Repair(w.Context(), a.at))
		for _, prefix := range []string{markPrefix, snapshotPrefix, floorName} {
			if got, want := w.names(2, prefix), w.names(0, prefix); !slices.Equal(got, want) {
				w.Errorf("it has %v, want %v", got, want)
			}
		}
	})
}

// In the end no bucket is left that a sleeper knows as an acceptor.
func TestEveryBucketIsReplacedInTurn(t *testing.T) {
	for _, trimmed := range []bool{false, true} {
		simulate(t, 3, func(w *world) {
			sleeper := w.join(trip)
			var values []string
			for place := range 3 {
				a := w.connect(trip)
				w.check(a.install(w.Context()))
				a.read()
				a.expect(values...)
				if a.commit(numbered("v", 3)...); trimmed {
					a.publish()
				}
				a.commit("w")
				values = a.values
				w.rest()

				w.empty(place)
				b := w.connect(trip)
				w.check(b.Repair(w.Context(), a.at))
				b.at = a.at
				b.read()
				b.commit("admitted")
				b.measure(func() { b.commit("fast") }).expect(w.T, "a commit with the new bucket", trip, nil)
				values = append(values, b.values...)
			}
			err := sleeper.tryRead()
			if trimmed {
				w.expectError(err, ErrTrimmed)
				err = errors.Join(sleeper.install(w.Context()), sleeper.tryRead())
			}
			w.check(err)
			sleeper.expect(values...)
		})
	}
}
