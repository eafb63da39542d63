package cpaxos

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

// only cuts a client off from all buckets but some.
func (c *client) only(places ...int) {
	for _, way := range c.ways {
		way.refuse("")
	}
	for _, place := range places {
		c.ways[place].setGate(nil)
	}
}

func (c *client) refuse(prefix string) {
	for _, way := range c.ways {
		way.refuse(prefix)
	}
}

// hold keeps back the nth request that begins so, until it is released.
func (w *way) hold(prefix string, nth int) (release func()) {
	var mu sync.Mutex
	released := make(chan struct{})
	w.setGate(func(verb, name string) error {
		mu.Lock()
		matches := strings.HasPrefix(verb+" "+name, prefix)
		if matches {
			nth--
		}
		held := matches && nth == 0
		mu.Unlock()
		if held {
			<-released
		}
		return nil
	})
	return func() { close(released) }
}

func (w *world) expectError(err error, want ...error) {
	w.Helper()
	for _, kind := range []error{ErrUnknown, ErrTrimmed, ErrNoQuorum, ErrNewerFormat} {
		if errors.Is(err, kind) != errors.Is(errors.Join(want...), kind) {
			w.Fatalf("got error %v, want %v", err, want)
		}
	}
}

func TestASleeperIsNotAcknowledgedBelowTheFloor(t *testing.T) {
	for _, n := range []int{1, 3, 5} {
		simulate(t, n, func(w *world) {
			sleeper, busy := w.join(trip), w.join(trip)
			busy.commit(numbered("v", 2*ringSlots)...)
			busy.publish()
			w.rest()
			w.check(busy.Trim(w.Context(), busy.at.slot))

			_, err := sleeper.try("late")
			w.expectError(err, ErrTrimmed)
			w.expectError(sleeper.tryRead(), ErrTrimmed)
			w.check(sleeper.install(w.Context()))
			sleeper.commit("late")
			busy.read()
			busy.expect(append(numbered("v", 2*ringSlots), "late")...)
		})
	}
}

// The votes are on their way when the slot is chosen, published and deleted, so
// no check of the floor that went out with them could have told.
func TestVotesThatArriveAfterTheTrimFail(t *testing.T) {
	simulate(t, 3, func(w *world) {
		slow, busy := w.join(trip), w.join(trip)
		var releases []func()
		for _, way := range slow.ways {
			releases = append(releases, way.hold("PUT votes/", 1))
		}
		attempt := start(slow.Log, func() (bool, error) { return slow.try("late") })
		w.rest()
		busy.commit(numbered("v", 2*ringSlots)...)
		busy.publish()
		w.rest()
		w.check(busy.Trim(w.Context(), busy.at.slot))
		for _, release := range releases {
			release()
		}
		_, err := attempt.wait(w.Context())
		w.expectError(err, ErrTrimmed)
	})
}

func TestAProposerLearnsWhatBecameOfItsValue(t *testing.T) {
	unheard := func(w *world) *client {
		a := w.join(trip)
		for _, way := range a.ways {
			way.SetFaults(buckettest.Faults{RoundTrip: trip, LoseAnswers: 1})
		}
		_, err := a.try("mine")
		w.expectError(err, ErrUnknown, ErrNoQuorum)
		for _, way := range a.ways {
			way.SetFaults(buckettest.Faults{RoundTrip: trip})
		}
		return a
	}
	simulate(t, 3, func(w *world) {
		a := unheard(w)
		a.commit("mine")
		w.join(trip).expect("mine")
	})
	simulate(t, 3, func(w *world) {
		a := unheard(w)
		_, err := a.try("another")
		w.check(err)
		a.expect("mine")
	})
	simulate(t, 3, func(w *world) {
		a := w.join(trip)
		a.only()
		_, err := a.try("unsent")
		w.expectError(err, ErrNoQuorum)
	})
}

// A value may be chosen when only two buckets show it, so whoever returns it must
// first see to it that nobody can overrule it.
func TestAReaderWritesBack(t *testing.T) {
	simulate(t, 3, func(w *world) {
		crashed, reader, rival := w.join(trip), w.join(trip), w.join(trip)
		crashed.ways[2].refuse("")
		defer crashed.ways[0].hold("PUT votes/", 2)()
		defer crashed.ways[1].hold("PUT votes/", 2)()
		ctx, cancel := context.WithTimeout(w.Context(), 10*trip)
		defer cancel()
		value := strings.Repeat("long", int(head.Length))
		_, err := crashed.Append(ctx, crashed.at, []byte(value))
		w.expectError(err, ErrUnknown)

		reader.only(0, 1)
		reader.read()
		reader.expect(value)
		rival.only(1, 2)
		_, err = rival.try("rival")
		w.check(err)
		rival.expect(value)
	})
}

func TestAReaderDoesNotTrustItsCache(t *testing.T) {
	simulate(t, 3, func(w *world) {
		writer, reader := w.join(trip), w.join(10*ms, 20*ms, 30*ms)
		writer.ways[0].refuse("")
		writer.ways[1].refuse("PUT log/")
		writer.ways[2].refuse("PUT log/")
		writer.commit("x")
		reader.only(0, 1)
		reader.read()
		reader.expect("x")
	})
}

func TestARegisterIsNotReusedBeforeItsSlotIsMarked(t *testing.T) {
	simulate(t, 3, func(w *world) {
		a, values := w.join(trip), numbered("v", ringSlots)
		a.ways[1].refuse("PUT log/")
		a.ways[2].refuse("PUT log/")
		a.commit(values...)
		_, err := a.try("one too many")
		w.expectError(err, ErrNoQuorum)

		// The next proposer finishes the marks, so that any majority has the log.
		b := w.join(trip)
		more := numbered("w", ringSlots)
		b.commit(more...)
		c := w.connect(trip)
		c.only(1, 2)
		c.read()
		c.expect(append(values, more...)...)
	})
}

func TestBadInputIsRefused(t *testing.T) {
	for _, n := range []int{0, 2, 4, 7} {
		if _, err := New(Plain(make([]bucket.Store, n)...)); err == nil {
			t.Errorf("%d buckets were taken", n)
		}
	}
	simulate(t, 3, func(w *world) {
		a := w.join(trip)
		a.measure(func() {
			for _, size := range []int{0, MaxValueBytes + 1} {
				if _, err := a.Append(w.Context(), a.at, make([]byte, size)); err == nil {
					w.Errorf("a value of %d bytes was taken", size)
				}
			}
		}).expect(w.T, "refusing", 0, map[string]int{})
	})
}

func TestANewerFormatIsRefusedUntouched(t *testing.T) {
	simulate(t, 3, func(w *world) {
		a, newer := w.join(trip), []byte{formatVersion + 1, 0}
		for _, name := range []string{"votes/1-0/1", floorName} {
			for _, s := range w.stores {
				_, err := s.Put(w.Context(), name, newer, bucket.Always)
				w.check(err)
			}
		}
		before := fmt.Sprint(w.stores[0].Contents())
		_, err := a.try("x")
		if !errors.Is(err, ErrNewerFormat) {
			w.Errorf("Append: %v", err)
		}
		w.expectError(a.tryRead(), ErrNewerFormat)
		w.expectError(a.Trim(w.Context(), 1), ErrNewerFormat)
		if w.rest(); fmt.Sprint(w.stores[0].Contents()) != before {
			w.Error("the bucket has changed")
		}
	})
}

func TestADamagedCopyIsPassedOver(t *testing.T) {
	simulate(t, 3, func(w *world) {
		a, b := w.join(trip), w.join(10*ms, trip)
		a.commit(numbered("v", 2*ringSlots)...)
		w.rest()
		objects := w.stores[0].Contents()
		for name, data := range map[string][]byte{markName(2): objects[markName(3)], markName(4): {formatVersion, 200}, "votes/1-0/0": nil} {
			_, err := w.stores[0].Put(w.Context(), name, data, bucket.Always)
			w.check(err)
		}
		b.read()
		b.expect(a.values...)
	})
}
