package cpaxos

import (
	"errors"
	"testing"

	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

// forgotten has a value chosen by buckets 0 and 1, with no marks, and then empties 1.
func forgotten(w *world) {
	a := w.join(trip)
	a.refuse("PUT log/")
	a.ways[2].refuse("")
	a.commit("chosen")
	w.rest()
	w.empty(1)
}

func TestAnEmptiedBucketHasNoVote(t *testing.T) {
	for name, rivalOf := range map[string]func(*world) *client{
		"a client that is running": func(w *world) *client {
			c := w.join(trip)
			forgotten(w)
			return c
		},
		"one that has yet to read": func(w *world) *client {
			c := w.connect(trip)
			forgotten(w)
			return c
		},
		"one that starts later": func(w *world) *client {
			forgotten(w)
			return w.connect(trip)
		},
		"one that saw no new marker": func(w *world) *client {
			c := w.join(trip)
			forgotten(w)
			w.lives[1].Store(1)
			return c
		},
		"one whose making of a register was delayed": func(w *world) *client {
			c := w.connect(trip)
			c.only(1)
			release := c.ways[1].hold("PUT votes/1-0/1", 1)
			early := start(c.Log, func() (stored, error) { return c.load(c.remotes[1].acceptor(lives{}), 1, head) })
			w.rest()
			forgotten(w)
			release()
			_, err := early.wait(w.Context())
			if !errors.Is(err, errForgetful) {
				w.Errorf("the register was read with error %v", err)
			}
			return c
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 3, func(w *world) {
				rival := rivalOf(w)
				rival.only(1, 2)
				if won, err := rival.try("rival"); won || !errors.Is(err, ErrNoQuorum) {
					w.Fatalf("won %v, with error %v", won, err)
				}
				w.expectError(rival.tryRead(), ErrNoQuorum)
				rival.only(0, 1, 2)
				rival.read()
				rival.expect("chosen")
			})
		})
	}
}

func TestAChangeOfAcceptorsSecuresTheSlotsBeforeIt(t *testing.T) {
	simulate(t, 3, func(w *world) {
		forgotten(w)
		a := w.join(trip)
		a.refuse("PUT log/")
		_, err := a.admit(w.Context(), a.at)
		w.expectError(err, ErrUnknown, ErrNoQuorum)

		b := w.join(trip)
		b.commit("later")
		c := w.connect(trip)
		c.only(1, 2)
		c.read()
		c.expect("chosen", "later")
	})
}

// The old bucket lives on, and with one that was away it is a majority of the old acceptors.
func TestAReaderFollowsAChangeOfAcceptors(t *testing.T) {
	simulate(t, 3, func(w *world) {
		stale := w.join(trip)
		stale.ways[1].life = &w.lives[0] // which stays the first
		w.stores[1] = buckettest.NewMemory()
		w.lives[1].Add(1)
		a := w.join(trip)
		w.check(a.Repair(w.Context(), a.at))
		a.read()
		a.only(0, 1)
		a.commit("new")

		stale.only(1, 2)
		w.expectError(stale.tryRead(), ErrNoQuorum)
	})
}
