package cpaxos

import (
	"bytes"
	"errors"
	"maps"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

// restore puts a bucket back to a copy of itself, in the same incarnation.
func (w *world) restore(place int, backup map[string][]byte) {
	w.stores[place].Empty()
	for name, data := range backup {
		_, err := w.stores[place].Put(w.Context(), name, data, bucket.Always)
		w.check(err)
	}
}

func (w *world) rewrite(place int, prefix string, data []byte) {
	objects := w.stores[place].Contents()
	for name := range objects {
		if strings.HasPrefix(name, prefix) {
			objects[name] = data
		}
	}
	w.restore(place, objects)
}

func TestABucketThatWasRolledBackHasNoVote(t *testing.T) {
	simulate(t, 3, func(w *world) {
		a, rival := w.join(trip), w.join(trip)
		backup := w.stores[1].Contents()
		a.only(0, 1)
		a.commit("chosen")
		w.rest()
		rival.only(0, 1)
		rival.read()
		rival.at, rival.values = Position{}, nil // as if it had failed to apply that
		w.restore(1, backup)

		rival.only(1, 2)
		if err := rival.tryRead(); !errors.Is(err, errWentBack) {
			w.Fatalf("a read that misses a commit gave %v", err)
		}
		rival.only(0, 1, 2)
		rival.read()
		rival.expect("chosen")
	})
}

func TestABucketThatLostVotesGetsItsSayBack(t *testing.T) {
	for name, harm := range map[string]func(w *world, backup map[string][]byte){
		"damaged":     func(w *world, _ map[string][]byte) { w.rewrite(1, "votes/1-0/3", []byte{0}) },
		"rolled back": func(w *world, backup map[string][]byte) { w.restore(1, backup) },
		"deleted": func(w *world, backup map[string][]byte) {
			maps.DeleteFunc(backup, func(name string, _ []byte) bool { return strings.HasPrefix(name, "votes/") })
			w.restore(1, backup)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 3, func(w *world) {
				a, sleeper := w.join(trip), w.join(trip)
				backup := w.stores[1].Contents()
				a.commit(numbered("v", ringSlots)...)
				w.rest()
				harm(w, backup)
				for _, value := range numbered("w", ringSlots) {
					a.commit(value)
					w.rest()
				}
				w.check(a.Repair(w.Context(), a.at))

				sleeper.only(1, 2)
				sleeper.read()
				sleeper.expect(a.values...)
				sleeper.commit(numbered("x", ringSlots)...)
			})
		})
	}
}

func TestAClientThatIsAheadOfTheBucketsStops(t *testing.T) {
	simulate(t, 1, func(w *world) {
		a := w.join(trip)
		a.commit("old")
		w.rest()
		backup := w.stores[0].Contents()
		a.commit("new")
		w.rest()
		w.restore(0, backup)

		restarted := w.connect(trip)
		restarted.at = a.at
		_, err := restarted.try("over a gap")
		if readErr := restarted.tryRead(); !errors.Is(err, errAhead) || !errors.Is(readErr, errAhead) {
			w.Fatalf("an append gave %v, and a read %v", err, readErr)
		}
	})
}

func TestABucketInAnEarlierIncarnationIsReported(t *testing.T) {
	simulate(t, 3, func(w *world) {
		w.empty(1)
		a := w.join(trip)
		w.check(a.Repair(w.Context(), a.at))
		w.lives[1].Store(1)
		b := w.join(trip)
		if err := b.Repair(w.Context(), b.at); err == nil || !strings.Contains(err.Error(), "empty it") {
			w.Fatalf("a repair gave %v", err)
		}
	})
}

func TestDamagedCopiesAreWrittenOver(t *testing.T) {
	simulate(t, 3, func(w *world) {
		a, b := w.join(trip), w.join(10*ms, trip)
		a.commit("x")
		a.publish()
		a.commit("y", "z")
		w.rest()
		names := append(w.names(0, snapshotPrefix), floorName, markName(2))
		for _, name := range names {
			w.rewrite(0, name, []byte{0, 0})
		}
		for _, step := range []func() error{
			func() error { return b.Repair(w.Context(), b.at) }, b.tryRead,
			func() error { return b.install(w.Context()) },
		} {
			_, _ = b.remotes[0].Get(w.Context(), markName(1), bucket.Whole) // so that it is the nearest again
			w.check(step())
			w.rest()
		}
		for _, name := range names {
			if !bytes.Equal(w.stores[0].Contents()[name], w.stores[1].Contents()[name]) {
				w.Errorf("%s is still damaged", name)
			}
		}
	})
}

func TestAChangeOfAcceptorsIsReadWithNoWrite(t *testing.T) {
	simulate(t, 3, func(w *world) {
		reader := w.join(trip)
		w.empty(1)
		a := w.join(trip)
		w.check(a.Repair(w.Context(), a.at))
		a.read()
		a.commit("x")
		w.rest()
		reader.refuse("PUT")
		reader.read()
		reader.expect("x")
	})
}
